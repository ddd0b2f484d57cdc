"""Ready priors. Each is an ordinary NumPyro model.

A `*_transitions` or `*_rewards` function returns half a prior: a callable without arguments. Call
it inside a prior of your own, or hand it to `combine`. Parameters are numbers, or arrays that
broadcast to the site's shape.
"""

from bayes_rl.priors.fourier import fourier_features
from bayes_rl.priors.linear import linear
from bayes_rl.priors.pooling import pooled
from bayes_rl.priors.rewards import beta_bernoulli_rewards, normal_gamma_rewards, normal_rewards
from bayes_rl.priors.scales import adaptive
from bayes_rl.priors.transitions import (
    dirichlet_transitions,
    hierarchical_dirichlet_transitions,
    sparse_dirichlet_transitions,
)
from bayes_rl.priors.whole import combine, dirichlet_normal_gamma, scaled_to

__all__ = [
    "adaptive",
    "beta_bernoulli_rewards",
    "combine",
    "dirichlet_normal_gamma",
    "dirichlet_transitions",
    "fourier_features",
    "hierarchical_dirichlet_transitions",
    "linear",
    "normal_gamma_rewards",
    "normal_rewards",
    "pooled",
    "scaled_to",
    "sparse_dirichlet_transitions",
]
