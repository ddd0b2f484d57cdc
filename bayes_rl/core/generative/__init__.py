"""MDPs whose states have features, and whose step is a NumPyro function."""
