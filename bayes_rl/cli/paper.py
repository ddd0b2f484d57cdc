"""`bayes-rl paper`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bayes_rl.cli import options


def paper(
    out: Annotated[Path, Option(help="The folder for the figure and the numbers.")] = Path("paper"),
    seeds: Annotated[
        int | None, options.count("Runs of each agent.  [default: the paper's 20 and 50]")
    ] = None,
    seed: options.Seed = 0,
) -> None:
    """Reproduce Table 1 and Figure 2 of Osband, Russo and Van Roy (2013)."""
    from bayes_rl.experiments.paper import figure_2, table_1

    out.mkdir(parents=True, exist_ok=True)
    keywords = {"seed": seed} if seeds is None else {"seed": seed, "seeds": seeds}
    table = table_1(**keywords)
    table.to_csv(out / "table_1.csv")
    print("Table 1: total regret over 10,000 steps")
    print(table.to_string(float_format="{:,.1f}".format), flush=True)
    comparison = figure_2(out / "figure_2.png", **keywords)
    comparison.dataset["regret"].mean("seed").to_pandas().T.to_csv(out / "figure_2.csv")
    print(f"\nFigure 2: RiverSwim without resets, after 100,000 steps\n{comparison}")
    print(f"\nWrote table_1.csv, figure_2.png and figure_2.csv in {out}")
