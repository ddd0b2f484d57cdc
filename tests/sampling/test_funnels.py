"""Centred hierarchies, as written."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import assert_mean, assert_moments, bandit, bandit_log, midpoints, moments, site
from scipy import special, stats

import bayes_rl as brl


def centred(noise):
    def prior():
        spread = numpyro.sample("spread", dist.HalfCauchy(1.0))
        return bandit(dist.Normal(site("mean", dist.StudentT(30.0, 0.0, spread), 1, 8), noise))

    return prior


@pytest.mark.long
def test_the_neck_gets_its_due_in_a_run():
    """The data say nothing at this noise, so the draws follow the prior."""
    result = brl.run(
        bandit(np.zeros((1, 8))),
        brl.PSRL(centred(1e6)),
        horizon=10,
        episodes=500,
        seeds=4,
        record="spread",
    )
    shares = stats.halfcauchy.cdf(result.draws["spread"])
    assert_mean(shares[..., None] < [0.02, 0.1, 0.5], [0.02, 0.1, 0.5])


@pytest.mark.parametrize(
    "counts",
    [[1] * 8, [10_000, 0, 0, 1, 1, 3, 0, 0], [10_000] * 8],
    ids=["weak", "mixed", "strong"],
)
@pytest.mark.long
def test_weak_and_strong_data_against_quadrature(counts):
    centres = np.linspace(-0.02, 1, 8)
    posterior = brl.fit(
        centred(1.0), bandit_log(*([c] * n for c, n in zip(centres, counts, strict=True)))
    )
    log_spread = midpoints(-12, 5, 600)
    # A Student's t is a normal whose precision is gamma.
    variance = np.exp(2 * log_spread)[:, None] / stats.gamma(15, scale=1 / 15).ppf(
        midpoints(0, 1, 200)
    )
    heights = stats.halfcauchy.logpdf(np.exp(log_spread)) + log_spread
    for centre, count in zip(centres, counts, strict=True):
        if count:
            heights += special.logsumexp(
                stats.norm.logpdf(centre, 0, np.sqrt(variance + 1 / count)), 1
            )
    assert_moments(np.log(posterior.samples["spread"]), *moments(log_spread, heights))
