"""Rehearsing a study: a cohort's decisions for simulated units, a round at a time."""
