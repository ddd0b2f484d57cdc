"""The data types: an MDP, logged steps, and their statistics."""
