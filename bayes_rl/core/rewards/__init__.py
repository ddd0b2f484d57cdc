"""Rewards: arrays, NumPyro's families, their transforms, and users' own classes."""
