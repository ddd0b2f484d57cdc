"""`bayes-rl explain`."""

import bayes_rl as brl
from bayes_rl.cli import options
from bayes_rl.support.python_files import load_with_horizon


def explain(file: options.PriorFile, method: options.Method = "auto") -> None:
    """Say how each site of a prior will be sampled, and why."""
    prior, horizon = load_with_horizon(file, "prior", 20)
    print(brl.explain(prior, method=method, horizon=horizon))
