"""Calling a prior, freezing it into a program, and proving what depends on what."""

from bayes_rl.support.numpyro_repair import reattach_submodules

reattach_submodules()
