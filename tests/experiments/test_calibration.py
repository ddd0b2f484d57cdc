import numpy as np
import numpyro.distributions as dist
import pytest
from exact import ROOT, bandit, model_file, site

import bayes_rl as brl
from bayes_rl.cli import main
from bayes_rl.experiments import calibration
from bayes_rl.runner import episodic


@pytest.mark.long
def test_a_frozen_chain_fails():
    frozen = brl.SamplerSettings(adapt=False)
    with pytest.warns(brl.SamplerWarning):
        result = brl.calibrate(model_file("tied_river_swim"), seeds=40, settings=frozen)
    assert not result.passed and not result
    assert "FAILED" in str(result) and "log likelihood" in str(result)


@pytest.mark.long
def test_a_likelihood_counted_twice_fails(monkeypatch):
    def prior(spread):
        return lambda: bandit(dist.Normal(site("mean", dist.Normal(0, spread), 1, 2), 1.0))

    assert brl.calibrate(prior(1.0), horizon=2, seeds=400).passed
    once = episodic.add_steps
    monkeypatch.setattr(
        episodic, "add_steps", lambda kept, old, new: once(kept, once(kept, old, new), new)
    )
    # Another spread makes another model, so that the faulty loop is compiled and not reused.
    result = brl.calibrate(prior(1.01), horizon=2, seeds=400)
    assert not result.passed
    assert "draws are too concentrated" in set(result.table.head(4)["pattern"])


def test_the_verdict_keeps_its_level_over_many_quantities():
    rng = np.random.default_rng(0)
    failures = sum(
        calibration._test_uniformity(
            {(f"q{i}", 1): rng.integers(10, size=50) for i in range(20)}, rng
        )["p_value"].min()
        < 0.1
        for _ in range(100)
    )
    assert 0 < failures < 10 + 4 * 3


@pytest.mark.long
def test_check_command(capsys, tmp_path):
    file, plot = str(ROOT / "models" / "tied_slip_chain.py"), tmp_path / "ranks.png"
    flags = ["--episodes", "4", "--seeds", "40"]
    assert main(["check", file, *flags, "--plot", str(plot)]) == 0
    assert "Calibration passed" in capsys.readouterr().out and plot.stat().st_size > 5000
    # One untuned move cannot cross from the prior to a posterior of 5,000 steps.
    hurried = ["--horizon", "5000", "--episodes", "1", "--warmup", "0", "--moves", "1"]
    assert main(["check", file, "--seeds", "40", "--method", "nuts", *hurried]) == 1
    assert "Calibration FAILED" in capsys.readouterr().out
