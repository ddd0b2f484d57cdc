"""Mends NumPyro where ArviZ 1.x has made it load lazily."""

import sys

import numpyro


def reattach_submodules() -> None:
    """After `import arviz`, `import numpyro.distributions` runs that package twice. The second
    copy lacks its submodules as attributes, and `numpyro.factor` looks one of them up.
    """
    package = numpyro.distributions
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        if parent == package.__name__ and not hasattr(package, child):
            setattr(package, child, module)
