import pandas as pd
import pytest

from bayes_rl.cli import main


@pytest.mark.long
def test_the_paper_is_reproduced(capsys, tmp_path):
    assert main(["paper", "--out", str(tmp_path)]) == 0
    assert "68.8" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "table_1.csv", index_col=[0, 1, 2]).sort_index()
    river = table.loc["RiverSwim"]
    assert len(river) == 4 and (river["mean"] / river["published"]).between(1 / 1.5, 1.5).all()
    medians = table.loc["Random MDPs", "median"].unstack()
    assert (medians["UCRL2"] > 4 * medians["PSRL"]).all()
    final = pd.read_csv(tmp_path / "figure_2.csv", index_col=0).loc[100_000]
    assert final["PSRL"] < final["KLUCRL"] < final["UCRL2"]
    assert (tmp_path / "figure_2.png").stat().st_size > 10_000
