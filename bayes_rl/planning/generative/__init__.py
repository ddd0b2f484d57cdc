"""Planning when states have features."""
