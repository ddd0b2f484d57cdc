"""Posteriors of priors whose states have features."""
