"""The compiled loop that runs an agent in a known MDP."""
