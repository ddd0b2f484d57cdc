"""The analysis of a prior whose states have features."""
