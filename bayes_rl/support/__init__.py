"""What every layer may use: errors, checks of arguments, random variates, running JAX."""
