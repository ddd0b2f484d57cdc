"""A little of everything, which `make test-lowest` runs on the oldest packages that we allow."""

from importlib.metadata import version

import distributed
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exact import ROOT
from lowest.pins import pins
from packaging.requirements import Requirement

import bayes_rl as brl
from bayes_rl.cli import main

LOG = ROOT / "examples" / "machines.csv"


def test_the_lowest_versions_are_the_ones_installed():
    for pin in map(Requirement, pins()):
        assert version(pin.name) in pin.specifier


def test_a_log_in_each_format(tmp_path):
    table = pd.read_csv(LOG)
    table.to_excel(tmp_path / "log.xlsx", index=False)
    table.to_parquet(tmp_path / "log.parquet")
    for path in tmp_path.iterdir():
        assert (brl.read_transitions(path).counts() == brl.read_transitions(LOG).counts()).all()


def test_from_a_log_to_netcdf_through_the_command(tmp_path):
    assert main(["fit", str(LOG), "--draws", "1e2", "--out", str(tmp_path)]) == 0
    with xr.open_dataset(tmp_path / "posterior.nc", group="posterior") as posterior:
        np.testing.assert_allclose(posterior["transitions"].sum("next_state"), 1)
    assert (tmp_path / "policy.png").read_bytes().startswith(b"\x89PNG")


def test_solving_without_a_horizon():
    for mdp in (brl.envs.chain(), brl.envs.from_gymnasium(gym.make("FrozenLake-v1"))):
        assert brl.solve(mdp, discount=0.9).values.max() > 0
    assert brl.solve(brl.envs.chain()).gain == pytest.approx(0.2 * 2 + 0.8**5 * 10)


def test_a_run_is_saved_and_loaded(tmp_path):
    arguments = ["--steps", "1e2", "--seeds", "2", "--save", str(tmp_path / "run")]
    assert main(["run", "riverswim", *arguments, "--plot", str(tmp_path / "run.svg")]) == 0
    assert brl.Result.load(tmp_path / "run").dataset["regret"].shape == (2, 5)


def test_a_sweep_on_a_cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.Client(n_workers=1, protocol="tcp://", **options) as client:
        river = {"river": brl.envs.river_swim()}
        outcome = brl.sweep(river, [brl.PSRL()], horizon=20, steps=100, seeds=2, client=client)
    assert outcome.dataset["regret"].shape == (1, 1, 1, 2, 5)


def test_the_command_explains_itself(capsys):
    assert main(["--version"]) == main(["run", "--help"]) == 0
    assert main(["run", "riverswim", "--steps", "2.5"]) == 2
    assert "whole number" in capsys.readouterr().err
