"""The format of saved learners and results."""
