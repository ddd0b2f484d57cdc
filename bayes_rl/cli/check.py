"""`bayes-rl check`."""

from typing import Annotated

from typer import Exit, Option

import bayes_rl as brl
from bayes_rl.cli import options
from bayes_rl.support.output.figures import check_plot_path
from bayes_rl.support.python_files import load_with_horizon


def check(
    file: options.PriorFile,
    horizon: Annotated[
        int | None, options.count("Steps in an episode.  [default: the file's HORIZON, or 20]")
    ] = None,
    episodes: Annotated[int, options.count("Length of each run.")] = 30,
    seeds: Annotated[int, options.count("How many true MDPs to draw.")] = 200,
    significance: Annotated[float, Option(help="The chance that a correct sampler fails.")] = 0.01,
    seed: options.Seed = 0,
    method: options.Method = "auto",
    moves: options.Moves = None,
    warmup: options.Warmup = None,
    target_acceptance: options.TargetAcceptance = 0.9,
    max_tree_depth: options.MaxTreeDepth = 10,
    plot: options.Plot = None,
    units: Annotated[int, options.count("For a population, how many units each seed has.")] = 3,
) -> None:
    """Test that PSRL's draws under a prior follow the posterior. Exits with 1 if they do not."""
    if plot is not None:
        check_plot_path(plot)
    prior, own_horizon = load_with_horizon(file, "prior", 20)
    calibration = brl.calibrate(
        prior,
        horizon=(own_horizon or 20) if horizon is None else horizon,
        episodes=episodes,
        seeds=seeds,
        seed=seed,
        significance=significance,
        units=units,
        method=method,
        settings=options.sampler_settings(moves, warmup, target_acceptance, max_tree_depth),
    )
    print(calibration)
    if plot is not None:
        calibration.plot(plot)
    if not calibration.passed:
        raise Exit(1)
