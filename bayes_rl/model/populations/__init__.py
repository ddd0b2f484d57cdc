"""The analysis of a prior that returns a `Population`."""
