"""`bayes-rl explain`."""

import bayes_rl as brl
from bayes_rl.cli import options
from bayes_rl.support.python_files import load_function


def explain(file: options.PriorFile, method: options.Method = "auto") -> None:
    """Say how each site of a prior will be sampled, and why."""
    print(brl.explain(load_function(file, "prior"), method=method))
