import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import distributed
import gymnasium as gym
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from exact import bandit, site

import bayes_rl as brl
from bayes_rl.cli import main

ARMS = {"arms": bandit(np.array([[0.0, 1.0]]))}
LENGTH = {"horizon": 2, "episodes": 20, "seeds": 8, "block_size": 4}


def normal_prior(spread):
    return lambda: bandit(dist.Normal(site("mean", dist.Normal(0, spread), 1, 2), 1.0))


def test_a_sweep_equals_its_runs_and_a_failing_cell_loses_no_other():
    priors = {
        "normal": normal_prior(1.0),
        "wrong size": brl.priors.dirichlet_normal_gamma(3, 2),
        "no prior": 7,
    }
    with pytest.warns(brl.SweepWarning) as caught:
        outcome = brl.sweep(ARMS, [brl.PSRL(), brl.UCRL2()], priors, **LENGTH)
    assert list(outcome.results) == [("arms", "PSRL", "normal"), ("arms", "UCRL2", "default")]
    assert "has 3 states" in outcome.failures["arms", "PSRL", "wrong size"] and len(caught) == 2
    direct = brl.run(ARMS["arms"], brl.PSRL(priors["normal"]), horizon=2, episodes=20, seeds=8)
    np.testing.assert_allclose(
        outcome.dataset["regret"].loc["arms", "PSRL", "normal"], direct.regret
    )
    swept = outcome.results["arms", "PSRL", "normal"]
    np.testing.assert_allclose(*(r.posterior(6).samples["mean"] for r in (swept, direct)))


@pytest.mark.long
def test_a_rerun_does_only_what_is_missing_or_changed(tmp_path):
    def counts(environments=ARMS, agent=None, spread=1.0, **changes):
        agents = [agent or brl.PSRL(normal_prior(spread))]
        outcome = brl.sweep(environments, agents, store=tmp_path, **LENGTH | changes)
        return outcome.n_computed, outcome.n_reused

    assert [counts(), counts()] == [(2, 0), (0, 2)]
    next(tmp_path.glob("*.result")).write_bytes(b"cut short")
    assert [counts(), counts(seeds=12)] == [(1, 1), (1, 2)]
    other_arms = {"arms": bandit(np.array([[0.0, 2.0]]))}
    changed = [counts(seed=1), counts(episodes=21), counts(spread=2.0), counts(other_arms)]
    assert changed == [(2, 0)] * 4

    class Fixed(brl.Agent):
        def plan(self, task, state, statistics, key):
            return state, brl.Plan(liking)

    liking = np.array([[1.0, 0.0]])
    assert [counts(agent=Fixed()), counts(agent=Fixed())] == [(2, 0), (0, 2)]
    liking = np.array([[0.0, 1.0]])
    assert counts(agent=Fixed()) == (2, 0)
    lakes = [
        {"lake": gym.make("FrozenLake-v1", is_slippery=slips)} for slips in (True, True, False)
    ]
    assert [counts(lake, brl.UCRL2(), seeds=1) for lake in lakes] == [(1, 0), (0, 1), (1, 0)]


PRIOR_FILE = """
import numpy as np, numpyro, numpyro.distributions as dist, bayes_rl as brl
from constants import spread

def prior():
    mean = numpyro.sample("mean", dist.Normal(np.zeros((1, 2)), spread()))
    return brl.MDP(np.ones((1, 2, 1)), dist.Normal(mean, 1.0))
"""
SWEEP_FILE = """
environments = "arms.py:prior"
agents = [{ name = "psrl", label = "=sampling" }]
priors = ["arms.py"]
horizon = 2
episodes = 20_000
points = 5
seeds = 24
block_size = 2
"""


def wait_for_blocks(folder, count):
    deadline = time.monotonic() + 180
    while len(list(folder.glob("*.result"))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as local,
        distributed.Client(local) as client,
    ):
        yield client


@pytest.mark.long
def test_a_cluster_gives_the_local_answer_through_a_killed_driver_and_a_killed_worker(
    cluster, tmp_path, capsys
):
    from bayes_rl.sweeps.sweep_file import read_sweep

    (tmp_path / "constants.py").write_text("def spread():\n    return 0.3\n")
    (tmp_path / "arms.py").write_text(PRIOR_FILE)
    (file := tmp_path / "study.toml").write_text(SWEEP_FILE, encoding="utf-8-sig")
    store, arguments = tmp_path / "study_results", read_sweep(file)

    command = [
        sys.executable,
        "-m",
        "bayes_rl.cli",
        "sweep",
        str(file),
        "--scheduler",
        cluster.scheduler.address,
    ]
    with subprocess.Popen(command) as driver:
        try:
            wait_for_blocks(store, 2)
        finally:
            driver.kill()
    n_stored = len(list(store.glob("*.result")))
    assert 2 <= n_stored < 9

    victim = next(iter(cluster.run(os.getpid).values()))
    with ThreadPoolExecutor(1) as pool:
        resuming = pool.submit(brl.sweep, **arguments | {"client": cluster})
        wait_for_blocks(store, n_stored + 1)
        os.kill(victim, 9)
        assert not resuming.done()
        resumed = resuming.result()
    assert (resumed.n_reused, resumed.n_computed) == (n_stored, 12 - n_stored)
    xr.testing.assert_identical(resumed.dataset, brl.sweep(**arguments | {"store": None}).dataset)

    assert main(["sweep", str(file)]) == 0
    assert "0 blocks computed, 12 reused" in capsys.readouterr().out
    assert pd.read_csv(store / "summary.csv")["agent"].tolist() == ["'=sampling"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('environments = ["chain"]\nsteps = ', "not valid TOML.*line 2"),
        ('environment = ["chain"]', "Did you mean 'environments'"),
        ("steps = 5", "environments must list"),
        ('environments = ["chain"]\nseeds = "ten"', "seeds must be a whole number"),
        ('environments = ["chain"]\nresets = "no"', "true or false"),
        (
            'environments = ["chain"]\nagents = [{ name = "ucrl2", epsilon = 1 }]',
            "takes no epsilon",
        ),
        ('environments = ["chain"]\nagents = ["psrl", "psrl"]', "Give one a label"),
        ('environments = ["chain"]\npriors = ["absent.py"]', "no file"),
        ('environments = ["chain"]\nseeds = 100_000_000', "Raise block_size"),
    ],
)
def test_a_bad_file_is_one_line(text, message, tmp_path, capsys):
    (tmp_path / "study.toml").write_text(text + "\n")
    assert main(["sweep", str(tmp_path / "study.toml")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line)
