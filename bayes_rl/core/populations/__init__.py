"""Units that each have an MDP of their own."""
