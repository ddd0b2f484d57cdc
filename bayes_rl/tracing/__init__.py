"""Calling a prior, freezing it into a program, and proving what depends on what."""
