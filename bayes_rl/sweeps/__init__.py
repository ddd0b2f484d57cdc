"""Grids of experiments, their store, and the workers that run them."""
