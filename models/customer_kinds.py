"""Customers of two hidden kinds: a coupon moves bargain hunters, and is wasted on the others.

The reward is the profit of a visit. A customer's kind is a latent class, which is summed over, and
the customer's own level is integrated out. NUTS moves the shared sites.

Told: there are two kinds, a coupon costs 0.5, and it lifts the profit from hunters alone.
Not told: who is of which kind, the share of hunters, the lift, or each customer's level.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import bayes_rl as brl

HORIZON = 1
COUPON_COST = 0.5


def customer(level: jnp.ndarray | float, lift: jnp.ndarray | float) -> brl.GenerativeMDP:
    def step(state: dict, coupon: int) -> tuple:
        mean = level + coupon * (lift * state["basket"] - COUPON_COST)
        return {}, numpyro.sample("reward", dist.Normal(mean, 1.0))

    return brl.GenerativeMDP(step, initial={"basket": dist.Uniform(0.0, 2.0)}, actions=2)


def prior() -> brl.Population:
    share = numpyro.sample("share", dist.Beta(2.0, 2.0))
    lift = numpyro.sample("lift", dist.LogNormal(0.0, 0.5))

    def unit() -> brl.GenerativeMDP:
        is_hunter = numpyro.sample("is_hunter", dist.Bernoulli(share))
        return customer(numpyro.sample("level", dist.Normal(2.0, 1.0)), is_hunter * lift)

    return brl.Population(unit)


def environment() -> brl.GenerativeMDP:
    return customer(2.5, 1.2)
