"""Fitting a prior to data, and looking at the outcome."""
