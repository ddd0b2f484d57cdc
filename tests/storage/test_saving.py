import json
import os
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from exact import ROOT
from river_walk import RIVER, agent_for, swim

import bayes_rl as brl
from bayes_rl.storage.archive import FORMAT_VERSION


def python(program, *arguments):
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    header = "import sys, bayes_rl as brl; from river_walk import *\n"
    command = [sys.executable, "-c", header + program, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    ("kind", "horizon"), [("conjugate", 20), ("nuts", 20), ("exploring", None)]
)
@pytest.mark.long
def test_a_learner_resumes_exactly_in_a_new_process(kind, horizon, tmp_path):
    never_stopped, stopped = (
        brl.Learner(agent_for(kind), horizon=horizon, seed=3) for _ in range(2)
    )
    expected, _ = swim(never_stopped, 0, 600)
    _, state = swim(stopped, 0, 107)
    if kind == "conjugate":
        stopped.posterior()
    stopped.save(tmp_path / "learner")
    resume = """
learner = brl.Learner.load(sys.argv[1], agent_for(sys.argv[2]))
print([swim(learner, int(sys.argv[3]), 493)[0], learner.estimated_regret])
"""
    done = python(resume, tmp_path / "learner", kind, state)
    assert json.loads(done.stdout) == [expected[107:], never_stopped.estimated_regret], done.stderr


def test_a_process_killed_while_saving_leaves_the_earlier_file(tmp_path):
    program = """
import os, numpy
learner = brl.Learner(brl.UCRL2(), n_states=6, n_actions=2)
learner.observe(0, 0, 1.0, 0)
learner.save(sys.argv[1])
learner.observe(0, 0, 1.0, 0)
write = numpy.lib.format.write_array
numpy.lib.format.write_array = lambda *a, **k: (write(*a, **k), os.kill(os.getpid(), 9))
learner.save(sys.argv[1])
"""
    assert python(program, tmp_path / "learner").returncode == -9
    assert brl.Learner.load(tmp_path / "learner", brl.UCRL2()).n_steps == 1


@pytest.fixture
def saved(tmp_path):
    learner = brl.Learner(agent_for("conjugate"), horizon=20)
    swim(learner, 0, 30)
    learner.save(tmp_path / "learner")
    return tmp_path / "learner"


def test_the_format_is_open(saved):
    with np.load(saved, allow_pickle=False) as contents:
        assert contents["data/move_counts"].sum() + len(contents["pending"]) == 30
    assert [path.name for path in saved.parent.iterdir()] == ["learner"]


def test_a_truncated_or_damaged_file(saved):
    whole = saved.read_bytes()
    for broken in (b"", whole[:100], whole[:-30], whole[:900] + bytes(20) + whole[920:]):
        saved.write_bytes(broken)
        with pytest.raises(ValueError, match="truncated or damaged"):
            brl.Learner.load(saved, agent_for("conjugate"))


def test_a_newer_format_or_another_kind_of_file(saved):
    with pytest.raises(ValueError, match="holds a learner, not a result"):
        brl.Result.load(saved)
    with zipfile.ZipFile(saved, "w") as archive:
        archive.writestr("header.json", json.dumps({"version": FORMAT_VERSION + 1}))
    with pytest.raises(ValueError, match="newer"):
        brl.Learner.load(saved, agent_for("conjugate"))


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        (lambda: brl.PSRL(brl.priors.dirichlet_normal_gamma(7, 2)), "was 6 states"),
        (
            lambda: brl.PSRL(brl.priors.dirichlet_normal_gamma(6, 2, rate=0.6)),
            "'reward_precision' differ",
        ),
        (
            lambda: brl.PSRL(brl.priors.dirichlet_normal_gamma(6, 2, concentration=1)),
            "'transitions' differ",
        ),
        (lambda: agent_for("nuts"), "site 'transitions'"),
        (brl.UCRL2, "saved with PSRL"),
    ],
)
def test_an_agent_that_does_not_match(saved, agent, message):
    with pytest.raises(ValueError, match=f"{message}") as caught:
        brl.Learner.load(saved, agent())
    assert "does not match" in str(caught.value)


def test_a_result_comes_back_whole(tmp_path):
    result = brl.run(
        RIVER, brl.PSRL(), horizon=20, steps=400, seeds=8, record=["transitions", "reward_mean"]
    )
    result.save(tmp_path / "first")
    bare = brl.Result.load(tmp_path / "first")
    with pytest.raises(ValueError, match=r"Result.load\(path, agent\)"):
        bare.posterior(0)
    bare.save(tmp_path / "second")
    again = brl.Result.load(tmp_path / "second", brl.PSRL())
    assert again.dataset.identical(result.dataset) and again.summary() == result.summary()
    np.testing.assert_array_equal(again.draws["transitions"], result.draws["transitions"])
    np.testing.assert_array_equal(*(r.posterior(5).samples["reward_mean"] for r in (again, result)))


def test_loading_with_other_arguments_says_so(tmp_path):
    prior = brl.priors.dirichlet_normal_gamma(6, 2)
    brl.Learner(brl.Greedy(prior, 0.3), horizon=20).save(tmp_path / "learner")
    with pytest.warns(UserWarning, match="saved with epsilon=0.3, and goes on with 0.0"):
        brl.Learner.load(tmp_path / "learner", brl.Greedy(prior))
