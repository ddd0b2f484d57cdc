"""Drawing a whole population, or one unit given the shared sites."""
