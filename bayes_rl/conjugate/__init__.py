"""Exact updates: how each is recognised, drawn from and integrated out."""
