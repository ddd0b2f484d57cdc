"""Logs whose states are features: which columns hold them, and their values."""
