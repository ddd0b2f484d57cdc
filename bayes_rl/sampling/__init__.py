"""From a model and statistics to draws from the posterior."""
