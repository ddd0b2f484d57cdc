"""The doubly robust estimator for a log with features."""
