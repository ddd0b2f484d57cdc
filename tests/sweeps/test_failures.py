"""Sweeps among workers that die or differ, and among other threads."""

import contextlib
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import distributed
import gymnasium as gym
import numpy as np
import pytest

import bayes_rl as brl

LENGTH = {"horizon": 1, "episodes": 3, "seeds": 2, "block_size": 1}


class Only(brl.Agent):
    def plan(self, task, state, statistics, key):
        return state, brl.Plan(np.zeros((1, 1)))

    def identity(self):
        return "only"


class Paying(gym.Env):
    def __init__(self, reward):
        self.observation_space = self.action_space = gym.spaces.Discrete(1)
        self.reward = reward

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        if self.reward is None:
            os._exit(1)
        return 0, self.reward, False, False, {}


def sweep(rewards, **keywords):
    return brl.sweep({n: Paying(r) for n, r in rewards.items()}, [Only()], **LENGTH | keywords)


def totals(outcome):
    return {cell[0]: result.total_reward.tolist() for cell, result in outcome.results.items()}


def test_overlapping_sweeps_leave_the_warning_filters_alone(tmp_path, monkeypatch):
    both_run, first_ended, step = threading.Barrier(2, timeout=60), threading.Event(), Paying.step
    seen = []

    def meeting(env, action):
        both_run.wait()
        seen.append(warnings.filters == filters)
        assert env.reward == 1 or first_ended.wait(60)
        return step(env, action)

    monkeypatch.setattr(Paying, "step", meeting)
    filters = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        first, second = (
            pool.submit(sweep, {"a": reward}, episodes=1, seeds=1, store=tmp_path)
            for reward in (1, 2)
        )
        first.add_done_callback(lambda _: first_ended.set())
    assert [totals(first.result()), totals(second.result())] == [{"a": [1]}, {"a": [2]}]
    assert seen == [True, True] and warnings.filters == filters


@contextlib.contextmanager
def workers_without_nannies(count):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(distributed.LocalCluster(n_workers=0, **options))
        client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--no-nanny", "--no-dashboard", "--nthreads", "1", "--host", "127.0.0.1"]
        for _ in range(count):
            stack.callback(stack.enter_context(subprocess.Popen(command)).kill)
        client.wait_for_workers(count, timeout=120)
        yield client


@pytest.mark.long
def test_workers_that_differ_or_die(tmp_path):
    """One story, since each worker takes seconds to start."""

    def claim(version):
        import scipy

        scipy.__version__, before = version, scipy.__version__
        return before

    with workers_without_nannies(2) as client:
        true_versions = client.run(claim, "0.1")
        (odd, version), (other, _) = true_versions.items()
        with pytest.warns(brl.SweepWarning, match="scipy is 0.1"):
            outcome = sweep({"a": 1}, client=client, store=tmp_path)
        assert "same software" in outcome.failures["a", "Only", "default"]
        assert not list(tmp_path.iterdir())

        client.run(claim, version, workers=[other])
        with pytest.warns(brl.SweepWarning, match=f"{odd} is left out"):
            assert totals(sweep({"a": 1}, client=client)) == {"a": [3, 3]}
        client.run(claim, version, workers=[odd])

        with ThreadPoolExecutor(2) as pool:
            both = pool.map(
                lambda r: sweep({"a": r, "b": 5}, client=client, store=tmp_path), (1, 2)
            )
            assert list(map(totals, both)) == [{"a": [3 * r] * 2, "b": [15, 15]} for r in (1, 2)]

        with pytest.warns(brl.SweepWarning, match="deadly.*worker"):
            outcome = sweep({"deadly": None, "a": 1, "b": 2}, client=client, worker_timeout=0.5)
        assert totals(outcome) == {"a": [3, 3], "b": [6, 6]}

        with pytest.warns(brl.SweepWarning, match="workers are dead"):
            outcome = sweep({"a": 1, "c": 7}, client=client, store=tmp_path, worker_timeout=0.5)
        assert totals(outcome) == {"a": [3, 3]}


@pytest.mark.parametrize("n_workers", [1, 2, 3])
def test_only_the_deadly_cell_is_given_up_where_workers_have_threads(n_workers):
    """The order of work alone, against workers of two threads that restart."""
    from bayes_rl.sweeps.backlog import Backlog

    blocks = [(cell, number) for cell in ("a", "deadly", "b") for number in range(3)]
    backlog, done, failed = Backlog({block: block[0] for block in blocks}), [], []
    for _ in range(20):
        running = []
        for worker in [*range(n_workers)] * 2:
            own = [block for block, host in running if host == worker]
            if not backlog.suspects.keys() & own and (
                block := backlog.take(worker, not own, n_workers, running)
            ):
                running.append((block, worker))
        for block, worker in running:
            cells = [other[0] for other, host in running if host == worker]
            if "deadly" in cells:
                failed += backlog.lost(block, len(cells) == 1)
            else:
                backlog.came_back(block)
                done.append(block)
    assert sorted(failed) == blocks[3:6] and sorted(done) == blocks[:3] + blocks[6:]
