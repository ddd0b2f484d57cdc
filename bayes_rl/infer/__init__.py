"""From a NumPyro prior and observed steps to draws from the posterior."""

from bayes_rl.support.numpyro_repair import reattach_submodules

reattach_submodules()
