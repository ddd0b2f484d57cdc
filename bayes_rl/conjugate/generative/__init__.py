"""Exact updates for states with features."""
