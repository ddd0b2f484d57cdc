"""Posteriors of populations."""
