"""Bayesian reinforcement learning, where the prior over MDPs is an ordinary NumPyro model."""

import lazy_loader

__version__ = "0.1.0"

# JAX takes a second to import, so each name loads on first use and `bayes-rl --help` stays quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
