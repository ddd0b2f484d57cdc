"""What comes of a run: its curves, its plots and its file."""
