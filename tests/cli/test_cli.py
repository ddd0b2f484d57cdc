import signal
import subprocess
import sys
import typing

import pytest
from exact import ROOT

import bayes_rl as brl
from bayes_rl.cli import app, main
from bayes_rl.experiments.catalogue import count_in

TIED = str(ROOT / "models" / "tied_river_swim.py")


def test_run_prints_the_papers_episodic_regret(capsys, tmp_path):
    assert main(["run", "riverswim", "--plot", str(tmp_path / "regret.svg")]) == 0
    regret = brl.run(
        brl.envs.river_swim(), brl.PSRL(), horizon=20, steps=10_000, seeds=20
    ).total_regret
    assert f"{regret.mean():.1f} ± {regret.std(ddof=1) / 20**0.5:.1f}" in capsys.readouterr().out
    assert "<svg" in (tmp_path / "regret.svg").read_text()


def test_run_with_a_prior_and_an_environment_from_a_file(capsys):
    assert main(["run", TIED, "--prior", f"{TIED}:prior", "--steps", "600", "--seeds", "2"]) == 0
    output = capsys.readouterr().out
    assert "600 steps, horizon 20, 2 seeds" in output and "acceptance" in output


def test_explain(capsys):
    assert main(["explain", TIED]) == 0
    assert capsys.readouterr().out.splitlines()[1].split()[:2] == ["current", "nuts"]


@pytest.mark.parametrize(
    ("arguments", "source", "message"),
    [
        (["run", "riverswam"], "", "riverswam"),
        (["run", "riverswim:-3"], "", "riverswim:-3"),
        (["run", "riverswim", "--agent", "dqn"], "", "no agent 'dqn'"),
        (["run", "riverswim", "--steps", "many"], "", "--steps"),
        (["run", "riverswim", "--steps", "2.5"], "", "'2.5' is not a whole number"),
        (["run", "riverswim", "--seeds", "1e999999999"], "", "--seeds"),
        (["run", "riverswim", "--no-resets", "--schedule", "2.5"], "", "not a whole number"),
        (["run", "random:2.5x2"], "", "two whole numbers"),
        (["run", "random:-3x2"], "", "at least 1"),
        (["run", "random:1e12x2"], "", "GB of memory"),
        (["run", "riverswim", "--seeds", "0"], "", "seeds must be"),
        (["run", "riverswim", "--method", "vi"], "", "auto, nuts, mh"),
        (["run", "riverswim", "--plot", "absent/regret.png"], "", "folder does not exist"),
        (["run", "riverswim", "--plot", "regret.doc"], "", "png"),
        (["run", "chain", "--prior", TIED], "", "has 6 states"),
        (["explain", "absent.py"], "", "no file absent.py"),
        (["explain", "p.py:other"], "def prior(): pass", "does not define other"),
        (["explain", "p.py"], "def prior(:", "SyntaxError"),
        (["explain", "p.py"], "x = 1\nimport absent_package", "line 2"),
        (["explain", "p.py"], "def prior():\n    return undefined", "line 2"),
        (["explain", "p.py"], "def only_one(): pass", "returned nothing"),
    ],
)
def test_bad_input_is_one_line(arguments, source, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.py").write_text(source)
    assert main(arguments) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ") and message in line


def test_help_loads_no_heavy_library():
    program = "import sys; from bayes_rl.cli import main; main(['--help']); print(*sys.modules)"
    output = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert "explain" in output.stdout
    assert not {"jax", "numpy", "pandas"} & set(output.stdout.split())


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"bayes-rl {brl.__version__}\n"


def test_every_count_may_have_an_exponent(capsys):
    for command in app.registered_commands:
        for name, kind in typing.get_type_hints(command.callback).items():
            if kind in (int, int | None):
                flag = f"--{name.replace('_', '-')}"
                assert main([command.callback.__name__, flag, "2.5"]) == 2
                assert "such as 20 or 1e6" in capsys.readouterr().err
    assert count_in(str(2**63 - 1)) == 2**63 - 1 and count_in("2.5e1") == 25
    assert main(["run", "riverswim:6e0", "--steps", "1e4", "--seeds", "2e1"]) == 0
    assert "10,000 steps, horizon 20, 20 seeds" in capsys.readouterr().out


PRESSING = """
import signal, gymnasium as gym, numpy as np, bayes_rl as brl

class Pressing(gym.Env):
    observation_space, action_space, n_steps = gym.spaces.Discrete(1), gym.spaces.Discrete(1), 0

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        self.n_steps += 1
        if self.n_steps == 21:
            signal.raise_signal(signal.SIGINT)
        return 0, 1.0, False, False, {}

environment, HORIZON = Pressing(), 2

class agent(brl.Agent):
    def plan(self, task, state, statistics, key):
        return state, brl.Plan(np.zeros((1, 1)))
"""


def test_ctrl_c_keeps_the_run_so_far(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.py").write_text(PRESSING)
    # A test runner in the background inherits a handler that ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        status = main(["run", "p.py", "--agent", "p.py", "--save", "run", "--plot", "run.svg"])
    finally:
        signal.signal(signal.SIGINT, before)
    assert status == 130 and "Interrupted" in capsys.readouterr().out
    assert brl.Result.load("run").total_reward.tolist() == [20]
    assert "<svg" in (tmp_path / "run.svg").read_text()
