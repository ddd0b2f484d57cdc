"""Decisions where states have features."""
