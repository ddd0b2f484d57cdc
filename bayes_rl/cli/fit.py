"""`bayes-rl fit`."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import bayes_rl as brl
from bayes_rl.cli import options
from bayes_rl.support.files import written_atomically
from bayes_rl.support.phrases import counted
from bayes_rl.support.python_files import load_function

_DEFAULT_DISCOUNT = 0.95


def _columns(what: str) -> Any:
    return Option(metavar="COLUMN", help=f"The {what} column; repeat it for several.")


def _column(text: str) -> Any:
    return Option(metavar="COLUMN", help=text)


def _labels(text: str | None) -> list[Any] | None:
    if text is None:
        return None
    if span := re.fullmatch(r"(-?\d{1,6})\.\.(-?\d{1,6})", text):
        return list(range(int(span[1]), int(span[2]) + 1))
    return [label.strip() for label in text.split(",")] if text else []


def fit(
    log: Annotated[Path, Argument(help="CSV, TSV, Excel, JSON Lines or Parquet.")],
    prior: options.Prior = None,
    horizon: Annotated[int | None, options.count("Plan for this many steps.")] = None,
    discount: Annotated[
        float | None,
        Option(help=f"Plan with this discount.  [default: {_DEFAULT_DISCOUNT}, if no horizon]"),
    ] = None,
    out: Annotated[Path | None, Option(help="The folder to write to.  [default: LOG_fit]")] = None,
    state: Annotated[list[str] | None, _columns("state")] = None,
    action: Annotated[list[str] | None, _columns("action")] = None,
    reward: Annotated[str | None, _column("The reward column.")] = None,
    next_state: Annotated[list[str] | None, _columns("next-state")] = None,
    episode: Annotated[list[str] | None, _columns("episode")] = None,
    terminated: Annotated[str | None, _column("The column that marks an episode's end.")] = None,
    terminal_states: Annotated[
        str | None, Option(help='The states that end an episode: a,b or "" for none.')
    ] = None,
    order: Annotated[str | None, _column("Sort each episode's rows by this.")] = None,
    states: Annotated[
        str | None, Option(help="Every state in the prior's order: a,b,c or 0..89.")
    ] = None,
    actions: Annotated[str | None, Option(help="Every action, likewise.")] = None,
    encoding: Annotated[str | None, Option(help="Of a text file, such as cp1250.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, if it is ambiguous.")] = None,
    sheet: Annotated[str | None, Option(help="Of a workbook with several logs.")] = None,
    level: Annotated[float, Option(help="The probability of each credible interval.")] = 0.9,
    draws: Annotated[int, options.count("From each chain.")] = 1000,
    chains: Annotated[int, options.count("Independent chains.")] = 4,
    seed: options.Seed = 0,
    method: options.Method = "auto",
    moves: options.Moves = None,
    warmup: options.Warmup = None,
    target_acceptance: options.TargetAcceptance = 0.9,
    max_tree_depth: options.MaxTreeDepth = 10,
) -> None:
    """From a log to a recommended policy. Writes policy.csv, policy.png and posterior.nc."""
    from bayes_rl.planning.solve import check_criterion
    from bayes_rl.support.arguments import number

    is_default = horizon is None and discount is None
    horizon, discount = check_criterion(horizon, _DEFAULT_DISCOUNT if is_default else discount)
    level = number("level", level, "(0, 1)")
    settings = options.sampler_settings(moves, warmup, target_acceptance, max_tree_depth)
    data = brl.read_transitions(
        log,
        state=state,
        action=action,
        reward=reward,
        next_state=next_state,
        episode=episode,
        terminated=terminated,
        terminal_states=_labels(terminal_states),
        order=order,
        states=_labels(states),
        actions=_labels(actions),
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
    )
    size = f"{counted(data.n_states, 'state')} and {counted(data.n_actions, 'action')}"
    print(f"Read {counted(len(data), 'step')} with {size}.")
    model = load_function(prior, "prior") if prior else _default_prior(data)
    out = out or Path(f"{log.stem}_fit")
    out.mkdir(parents=True, exist_ok=True)
    posterior = brl.fit(
        model, data, method=method, draws=draws, chains=chains, seed=seed, settings=settings
    )
    recommendation = posterior.recommend(horizon=horizon, discount=discount, level=level)
    if is_default:
        print(f"No --horizon or --discount was given, so the discount is {discount}.")
    print(f"\n{recommendation}\n\n{posterior.summary()}")
    recommendation.to_csv(out / "policy.csv")
    recommendation.plot(out / "policy.png")
    _write_posterior(
        posterior, out / "posterior.nc", horizon, discount, recommendation.n_draws == draws * chains
    )
    print(f"\nWrote policy.csv, policy.png and posterior.nc in {out}")


def _default_prior(data: "brl.Transitions") -> Any:
    if data.reward is None:
        raise ValueError(
            "The log has no rewards. Name their column with --reward, or give a --prior that "
            "sets them."
        )
    prior = brl.priors.scaled_to(data)
    print(f"No --prior was given, so the default is used. {prior.__doc__}")
    return prior


def _write_posterior(
    posterior: "brl.Posterior",
    path: Path,
    horizon: int | None,
    discount: float | None,
    is_small: bool,
) -> None:
    inference = (
        posterior.to_arviz(horizon=horizon, discount=discount) if is_small else posterior.to_arviz()
    )
    with written_atomically(path) as partial:
        # ArviZ 0.23 compresses unless told not to, which takes long and gains nothing on draws.
        inference.to_netcdf(
            str(partial), **({"compress": False} if hasattr(inference, "extend") else {})
        )
