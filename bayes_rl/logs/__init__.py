"""From a table of what happened to `Transitions`."""
