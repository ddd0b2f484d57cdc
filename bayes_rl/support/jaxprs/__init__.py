"""Traced JAX programs as data: to be frozen, compared and rewritten."""
