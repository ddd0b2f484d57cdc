"""The sums and solves behind the exact updates."""
