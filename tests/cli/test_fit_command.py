import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bayes_rl.cli import main


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    """Runs the command on files 0.csv, 1.csv and so on, in which "|" ends a line."""
    monkeypatch.chdir(tmp_path)

    def fit(*texts, flags=""):
        names = [f"{i}.csv" for i in range(len(texts))]
        for name, text in zip(names, texts, strict=True):
            (tmp_path / name).write_text(text.replace("|", "\n"))
        assert main(["fit", *names, "--out", ".", *flags.split()]) == 0
        return capsys.readouterr().out

    return fit


def test_the_files_keep_their_columns_and_sites(fit):
    output = fit("s,a,r,sp,note|x,go,1,y,|y,go,0,x,", "s,a,r,sp,note|x,stay,2,x,|y,go,1,y,hm")
    assert "Read 4 steps" in output and "note" in output
    assert max(map(len, output.split("\n"))) <= 80
    assert pd.read_csv("policy.csv").columns.tolist() == [
        *("state", "action", "value", "lower", "upper", "visits", "tried", "prior_only"),
        *("p_optimal(go)", "p_optimal(stay)"),
    ]
    sites = set(az.from_netcdf("posterior.nc").posterior)
    assert {"transitions", "reward_mean", "reward_precision", "value", "action_value"} <= sites


@pytest.mark.parametrize(
    ("text", "flags", "n_steps"),
    [
        ("s,a,r|x,go,1|y,go,0|x,stay,1", "--layout one_step", 3),
        ("ep,s,a,r|1,x,go,0|1,y,go,1|2,x,stay,3", "--last-row ends", 3),
        ("s,sp,loans|x,y,4|y,x,3", "--count loans", 7),
        ("s,sp,n|x,y,4|y,x,3", "--count=", 2),
        ("path|x > y > z|y > x", "--layout sequences --terminal-states never_left", 3),
        ("x,s,y,r|l,u,r,1", "--layout wide --state= --state s --action x --action y", 2),
        ("0,1,0.5,1|1,0,1.5,0", "--no-header --state 0 --action 1 --reward 2 --next-state 3", 2),
    ],
)
def test_layouts_have_flags(text, flags, n_steps, fit):
    assert f"Read {n_steps} steps" in fit(text, flags=f"{flags} --draws 10 --chains 1")


@pytest.mark.filterwarnings("default::bayes_rl.LogWarning")
def test_it_says_how_many_steps_were_skipped(fit):
    assert "Skipped: 1 step" in fit("s,sp|x,y|y,|y,x", flags="--missing skip --draws 10 --chains 1")


def test_a_log_without_rewards_gives_transition_probabilities(fit, tmp_path):
    fit("s,sp" + "|up,up" * 900 + "|up,down" * 100 + "|down,up" * 300 + "|down,down" * 300)
    table = pd.read_csv("transitions.csv", index_col=["state", "next_state"])
    assert table.groupby("state")["probability"].sum().tolist() == pytest.approx([1, 1], abs=0.005)
    # With this much data the prior moves the answer by far less than its own spread.
    rare = stats.beta(100, 900)
    assert table.loc["up", "down"][["probability", "lower", "upper"]].tolist() == pytest.approx(
        np.r_[0.1, rare.interval(0.9)], abs=rare.std() / 3
    )
    assert table.loc["up", "down"][["count", "visits"]].tolist() == [100, 1000]
    assert (tmp_path / "transitions.png").exists() and not (tmp_path / "policy.csv").exists()
