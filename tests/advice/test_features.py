import pickle

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from exact import SIGMAS, assert_sample_mean
from feature_logs import WORLDS, following

import bayes_rl as brl
from bayes_rl.cli import main


def patients(n=500):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.uniform(30, 80, n), "sex": rng.choice(["f", "m"], n)})
    frame["action"] = rng.choice(["diet", "drug"], n)
    frame["reward"] = (frame["action"] == "drug") * (frame["age"] - 55) / 8 + rng.normal(size=n)
    return frame


def read(frame):
    return brl.read_transitions(frame, features=["age", "sex"])


def assert_gain(advice, truth):
    error = np.ptp(advice.gain_interval) / 3.29
    assert advice.gain_interval[0] > 0
    assert advice.overall_value - advice.logged_value == pytest.approx(truth, abs=SIGMAS * error)


@pytest.fixture(scope="module")
def advice():
    return brl.advise(read(patients()))


def test_a_moderated_effect_is_found_and_put_in_a_rule(advice):
    assert_gain(advice, 25 / 32)
    assert [advice.act({"age": age, "sex": "m"}) for age in (45, 65)] == ["diet", "drug"]
    assert list(advice.to_frame()["action"]) == ["diet", "drug"]
    name, _, cut = advice.table.index[0].split()
    assert (name, float(cut)) == ("age", pytest.approx(55, abs=4))
    assert advice.rule_loss_interval[0] <= 0 <= advice.rule_loss_interval[1]
    assert f"if age > {cut}: drug" in str(advice)
    assert pickle.loads(pickle.dumps(advice)).act({"age": 70, "sex": "f"}) == "drug"


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ({"age": 50}, "lacks the field 'sex'"),
        ({"age": 50, "sex": "f", "bmi": 20}, "unknown field 'bmi'"),
        ({"age": np.nan, "sex": "f"}, r"\['age'\] is nan"),
        ({"age": [50, 60], "sex": "f"}, r"\['age'\].*one finite number"),
        ({"age": "old", "sex": "f"}, r"\['age'\]"),
        ({"age": 50, "sex": "x"}, r"\['sex'\] is 'x', but the log has 'f', 'm'"),
        (3, "must be a dictionary"),
    ],
)
def test_a_bad_field_is_named(advice, state, words):
    with pytest.raises(ValueError, match=words):
        advice.act(state)


def test_a_person_far_outside_the_log_gets_a_warning(advice):
    with pytest.warns(UserWarning, match="'age' is 2, far outside"):
        assert advice.act({"age": 2, "sex": "f"}) == "diet"


def test_advice_is_valued_on_another_log_by_its_labels(advice):
    other = read(patients(900).query("sex == 'm'"))
    by_hand = brl.estimate_value(other, lambda s, step: "drug" if s["age"] > 55 else "diet")
    assert brl.estimate_value(other, advice).value == pytest.approx(by_hand.value, abs=0.1)


def test_the_posterior_values_policies(advice):
    posterior, frame = advice.posterior, patients()
    values = posterior.evaluate("diet", draws=200)
    dieted = frame.query("action == 'diet'")["reward"]
    assert values.mean() == pytest.approx(dieted.mean(), abs=dieted.sem())
    assert values.std() == pytest.approx(dieted.sem(), rel=SIGMAS / 400**0.5)
    assert posterior.probability_better(advice, "drug") == 1
    assert posterior.probability_better("drug", "diet", initial={"age": 35, "sex": "f"}) == 0
    own = posterior.recommend()
    assert_gain(own, 25 / 32)
    assert own.act({"age": 70, "sex": "f"}) == "drug"


@pytest.mark.long
def test_units_of_measurement_do_not_matter(advice):
    frame = patients().eval("age = 12 * age + 1e4").eval("reward = reward / 1000 - 7")
    other = brl.advise(read(frame))
    assert 1000 * other.gain_interval == pytest.approx(advice.gain_interval, abs=1e-3)
    for age in range(30, 80):
        ours, theirs = {"age": age, "sex": "f"}, {"age": 12 * age + 1e4, "sex": "f"}
        assert other.act(theirs) == advice.act(ours)


@pytest.mark.long
def test_a_wrong_regression_makes_no_claim_that_its_posterior_would():
    found = brl.advise(WORLDS["wrong regression, step"].log(0))
    assert found.posterior.recommend().gain_interval[0] > 0
    assert found.gain_interval[0] < 0


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "least"),
    [("two stages, delayed effect", 0.5), ("prompts that tire", 2.5), ("curved effect", 0.15)],
)
def test_delayed_and_curved_effects_are_found(name, least):
    world = WORLDS[name]._replace(episodes=1000)
    found = brl.advise(world.log(0), horizon=world.horizon)
    assert found.gain_interval[0] > 0
    assert world.worth(following(found)) > least
    assert not found.warnings


@pytest.mark.long
def test_a_known_utility_is_valued_by_where_the_steps_led():
    def prior():
        push = numpyro.sample("push", dist.Normal(0.0, 2.0))

        def step(state, action):
            x = numpyro.sample("x", dist.Normal(state["x"] + push * action, 0.5))
            return {"x": x}, -(x**2)

        return brl.GenerativeMDP(step, initial={"x": 0.0}, actions=[-1.0, 1.0])

    rng = np.random.default_rng(0)
    x, action = rng.normal(size=400), rng.integers(2, size=400)
    after = x + 2 * action - 1 + rng.normal(0, 0.5, 400)
    data = brl.Transitions({"x": x}, action, None, {"x": after})
    found = brl.advise(data, prior=prior, horizon=1)
    assert found.logged_value == pytest.approx(-np.mean(after**2))
    assert [found.act({"x": x}) for x in (-1, 1)] == [1, 0]
    push = found.posterior.samples["push"].ravel()[:200]
    exact = -np.mean((x + push[:, None]) ** 2, 1) - 0.25
    assert_sample_mean(found.posterior.evaluate(1, horizon=1, draws=200) - exact, 0)


@pytest.mark.long
def test_coded_fields_that_change_vectors_and_early_ends_are_exact():
    rng, n = np.random.default_rng(0), 300
    state = {"ill": rng.integers(2, size=n), "labs": rng.normal(size=(n, 2))}
    action = rng.integers(2, size=n)
    after = {"ill": rng.random(n) < 0.8 - 0.6 * action, "labs": rng.normal(state["labs"] / 2)}
    data = brl.Transitions(state, action, 1 - state["ill"], after, rng.random(n) < 0.2)
    found = brl.advise(data, discount=0.7)
    assert set(found.posterior.methods.values()) == {"conjugate"}
    assert found.act({"ill": 1, "labs": [0.0, 0.0]}) == 1
    assert_gain(found, 0.3 * 0.56 / 0.44)


@pytest.mark.long
def test_each_stage_of_a_wide_log_keeps_to_its_own_actions():
    frame = patients().assign(second=["dose", "stop"] * 250)
    columns = {"features": {"age": "age"}, "action": ["action", "second"], "reward": "reward"}
    found = brl.advise(brl.read_transitions(frame, layout="wide", **columns))
    assert not found.warnings
    assert found.posterior.recommend().act({"age": 40}, step=1) in ("dose", "stop")
    assert found.act({"age": 40}) in ("diet", "drug")


def test_the_command_writes_the_rule(tmp_path, capsys, advice):
    patients().to_csv(tmp_path / "log.csv", index=False)
    flags = ["--features", "age,sex", "--out", str(tmp_path), "--draws", "100"]
    assert main(["fit", str(tmp_path / "log.csv"), *flags]) == 0
    assert "The advice as a short rule" in capsys.readouterr().out
    assert list(pd.read_csv(tmp_path / "policy.csv")["action"]) == ["diet", "drug"]
    assert (tmp_path / "policy.png").read_bytes().startswith(b"\x89PNG")


def test_advice_for_labels_acts_too():
    labels = {"state_labels": [("a", 1)], "action_labels": "xy"}
    data = brl.Transitions([0] * 60, [0, 1] * 30, [1.0, 3, 2, 4] * 15, [0] * 60, **labels)
    found = brl.advise(data, horizon=2)
    assert found.act(("a", 1), step=1) == "y"
    with pytest.raises(ValueError, match="state is 'b'"):
        found.act("b")
    with pytest.raises(ValueError, match="the horizon is 2"):
        found.act(("a", 1), step=2)
