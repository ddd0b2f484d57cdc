"""Runs the manual, the examples, the models and the paper. Only `make docs` collects this."""

import os
import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from exact import ROOT, model_file

import bayes_rl as brl

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMAND = ["-m", "bayes_rl.cli"]


def python_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.fixture
def output_of(tmp_path):
    for folder in ("examples", "models"):
        shutil.copytree(ROOT / folder, tmp_path / folder)

    def run(*arguments):
        environment = os.environ | {"MPLBACKEND": "Agg", "XDG_CACHE_HOME": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0 and "SamplerWarning" not in done.stderr, done.stderr
        return done.stdout

    return run


def test_the_paper_is_reproduced(output_of, tmp_path):
    assert "68.8" in output_of(*COMMAND, "paper", "--out", str(tmp_path))
    table = pd.read_csv(tmp_path / "table_1.csv", index_col=[0, 1, 2]).sort_index()
    river = table.loc["RiverSwim"]
    assert len(river) == 4 and (river["mean"] / river["published"]).between(1 / 1.5, 1.5).all()
    medians = table.loc["Random MDPs", "median"].unstack()
    assert (medians["UCRL2"] > 4 * medians["PSRL"]).all()
    final = pd.read_csv(tmp_path / "figure_2.csv", index_col=0).loc[100_000]
    assert final["PSRL"] < final["KLUCRL"] < final["UCRL2"]
    assert (tmp_path / "figure_2.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "models").glob("*.py")))
def test_every_model_is_calibrated(name):
    """A short version of inference/evidence.py."""
    prior, env = model_file(name), model_file(name, "environment")()
    if isinstance(env, brl.MDP):
        assert (env.n_states, env.n_actions) == brl.sample_mdp(prior).allowed.shape
        horizon = 20
    else:
        assert env.starting_fields() == brl.sample_mdp(prior).starting_fields()
        # A grid for control takes most of a second to solve, and one step needs none.
        horizon = 1 if name in ("pendulum", "mountain_car") else 5
    assert brl.calibrate(prior, horizon=horizon, episodes=4, seeds=40).passed


@pytest.mark.parametrize("page", [page for page in PAGES if python_in(page)], ids=lambda p: p.name)
def test_the_python_on_a_page_runs(page, output_of):
    assert output_of("-c", python_in(page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in re.findall(r"\]\(([^)#]*)(#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            plain = [re.sub(r"[^\w\- ]", "", heading.lower()) for heading in headings]
            assert anchor in [heading.replace(" ", "-") for heading in plain]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["examples/own_agent.py"], "CountBonus"),
        (["examples/trial.py", "2", "1"], "fixed coin"),
        (["examples/sepsis.py", "100"], "the optimum 0.874"),
        ([*COMMAND, "fit", "examples/machines.csv"], "p_optimal(repair)"),
        ([*COMMAND, "sweep", "examples/sweep.toml"], "5 blocks computed"),
    ],
)
def test_an_example_runs(arguments, expected, output_of):
    assert expected in output_of(*arguments)


def test_the_example_log_is_the_one_that_its_script_makes(output_of):
    assert output_of("examples/machine_log.py") == (ROOT / "examples" / "machines.csv").read_text()
