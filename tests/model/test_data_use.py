import io
import re

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact import assert_moments, bandit, bandit_log, site
from scipy import stats

import bayes_rl as brl


def unsure_of_the_start():
    start = numpyro.sample("start", dist.Dirichlet(np.ones(2)))
    return brl.MDP(np.full((2, 1, 2), 0.5), np.zeros((2, 1)), initial=start)


def log(ends, *rows):
    return brl.read_transitions(io.StringIO("\n".join([f"state,next_state,{ends}", *rows])))


def test_start_states_follow_from_the_ends_of_episodes():
    rows = ["1,0,0,0", "0,0,1,0", "1,1,0,1", "1,0,1,0", "0,1,1,0"]
    assert log("done,timeout", *rows).first.tolist() == [True, False, True, True, True]
    by_hand = brl.Transitions([1, 0, 1, 1, 0], [0] * 5, None, [0, 0, 1, 0, 1], [0, 1, 1, 1, 1])
    exact = stats.beta(1 + 3, 1 + 1)
    draws = brl.fit(unsure_of_the_start, by_hand).samples["start"][..., 1]
    assert_moments(draws, exact.mean(), exact.std())


@pytest.mark.parametrize("rows", [["1,0,0", "1,0,1", "0,0,0"], ["1,0,0", "0,0,0"]])
def test_start_states_that_cannot_be_told_are_not_dropped_in_silence(rows):
    with pytest.raises(brl.LogWarning, match="start states are not used"):
        brl.fit(unsure_of_the_start, log("done", *rows))


def expected_rewards():
    p = numpyro.sample("p", dist.Beta(site("typical", dist.Exponential()), 1.0))
    return brl.MDP(jnp.broadcast_to(jnp.stack([p, 1 - p]), (2, 1, 2)), p * np.ones((2, 1)))


@pytest.mark.parametrize(
    "use",
    [
        lambda: brl.fit(expected_rewards, bandit_log([4.0])),
        lambda: brl.Learner(brl.PSRL(expected_rewards)),
        lambda: brl.run(expected_rewards, brl.PSRL(expected_rewards), horizon=1, steps=1),
    ],
    ids=["fit", "learner", "run"],
)
def test_rewards_that_nothing_reads(use):
    with pytest.raises(brl.LogWarning, match="rewards observed are not used"):
        use()


def test_explain_lists_what_each_part_of_a_log_informs():
    explanation = brl.explain(expected_rewards)
    assert {part: s for part, s in explanation.informs.items() if s} == {
        "next states": ["typical", "p"]
    }
    assert re.search(r"rewards +nothing", str(explanation))
    assert brl.explain(unsure_of_the_start).informs["start states"] == ["start"]


def test_a_hurdle_whose_gradient_is_nan():
    def prior():
        parts = [
            dist.Delta(jnp.zeros((1, 1))),
            dist.LogNormal(site("size", dist.Normal(), 1, 1), 0.5),
        ]
        chances, support = dist.Categorical(np.full((1, 1, 2), 0.5)), dist.constraints.nonnegative
        return bandit(dist.MixtureGeneral(chances, parts, support=support))

    assert "NaN" in brl.explain(prior).reasons["size"]
    draws = brl.fit(prior, bandit_log([0, 0, 1.0, 2.0, 3.0]), draws=300).samples["size"]
    assert_moments(draws, 4 * np.log(6) / 13, 13**-0.5)
