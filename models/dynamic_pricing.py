"""Setting a price when demand is a smooth curve, and a discount spoils the next day's customers.

Revenue is the price times a normal demand. The curve and the dip are integrated out together, so
NUTS moves only the noise.

Told: demand varies smoothly with price and tends to fall with it, and the day after one of the
three lowest prices has a dip. Not told: the curve, the dip, or the noise.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import bayes_rl as brl

HORIZON = 10
PRICES = np.linspace(1.0, 6.5, 12)
KERNEL = 4 * np.exp(-((PRICES[:, None] - PRICES) ** 2) / 4) + 1e-6 * np.eye(len(PRICES))
# State 1 is the day after a discount.
MOVES = np.broadcast_to(np.eye(2)[(PRICES <= 2).astype(int)], (2, len(PRICES), 2))


def market(
    curve: jnp.ndarray | np.ndarray, dip: jnp.ndarray | float, noise: jnp.ndarray | float
) -> brl.MDP:
    demand = dist.Normal(curve - dip * np.array([[0.0], [1.0]]), noise)
    times_price = dist.transforms.AffineTransform(0.0, PRICES)
    return brl.MDP(MOVES, dist.TransformedDistribution(demand, times_price))


def prior() -> brl.MDP:
    curve = numpyro.sample("curve", dist.MultivariateNormal(8 - PRICES, KERNEL))
    dip = numpyro.sample("dip", dist.Normal(1.0, 1.0))
    return market(curve, dip, numpyro.sample("noise", dist.LogNormal(0.0, 0.5)))


def environment() -> brl.MDP:
    return market(9 / (1 + np.exp(1.5 * (PRICES - 4))), dip=2.0, noise=1.0)
