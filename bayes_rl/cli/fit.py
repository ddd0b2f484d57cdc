"""`bayes-rl fit`."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

import bayes_rl as brl
from bayes_rl.cli import options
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


def _features(entries: list[str] | None) -> Any:
    """Each entry is a,b,c for a field of each column, or x=a,b,c for one field of them all."""
    fields: dict[str, Any] = {}
    for entry in entries or []:
        field, is_named, listed = entry.rpartition("=")
        names = [name.strip() for name in listed.split(",")]
        if is_named:
            fields[field.strip()] = names if len(names) > 1 else names[0]
        else:
            fields |= {name: name for name in names}
    return fields or None


def _probability(entries: list[str] | None) -> Any:
    if entries and all("=" in entry for entry in entries):
        return dict(entry.split("=", 1) for entry in entries)
    return entries


def _if_given(context: Context, name: str) -> Any:
    source = context.get_parameter_source(name)
    return context.params[name] if source and source.name == "COMMANDLINE" else None


def fit(
    context: Context,
    log: Annotated[
        list[Path], Argument(help="CSV, TSV, Excel, JSON Lines, Parquet or Arrow; one or several.")
    ],
    prior: options.Prior = None,
    horizon: Annotated[int | None, options.count("Plan for this many steps.")] = None,
    discount: Annotated[
        float | None,
        Option(help=f"The discount.  [default: {_DEFAULT_DISCOUNT}; 1 if wide or by horizon]"),
    ] = None,
    out: Annotated[Path | None, Option(help="The folder to write to.  [default: LOG_fit]")] = None,
    state: Annotated[list[str] | None, _columns("state")] = None,
    action: Annotated[list[str] | None, _columns("action")] = None,
    reward: Annotated[list[str] | None, _column("The reward column; in a wide log, each.")] = None,
    cost: Annotated[
        list[str] | None, _column("A column to minimise, in place of a reward.")
    ] = None,
    next_state: Annotated[list[str] | None, _columns("next-state")] = None,
    episode: Annotated[list[str] | None, _columns("episode")] = None,
    features: Annotated[
        list[str] | None, _column("Features of the state: age,sex, or x=x1,x2 for a vector.")
    ] = None,
    unit: Annotated[list[str] | None, _column("Who took the step.")] = None,
    probability: Annotated[
        list[str] | None, _column("The chance of the action taken, or ACTION=COLUMN for one's.")
    ] = None,
    terminated: Annotated[str | None, _column("The column that marks an episode's end.")] = None,
    terminal_states: Annotated[
        str | None,
        Option(help='The states that end an episode: a,b or never_left or "".'),
    ] = None,
    order: Annotated[str | None, _column("Sort each episode's rows by this.")] = None,
    states: Annotated[
        str | None, Option(help="Every state in the prior's order: a,b,c or 0..89.")
    ] = None,
    actions: Annotated[str | None, Option(help="Every action, likewise.")] = None,
    encoding: Annotated[str | None, Option(help="Of a text file, such as cp1250.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, if it is ambiguous.")] = None,
    sheet: Annotated[str | None, Option(help="Of a workbook with several logs.")] = None,
    layout: Annotated[
        str | None,
        Option(help="one_step, arrivals, stream, wide or sequences, if rows are not plain steps."),
    ] = None,
    last_row: Annotated[
        str, Option(help="state, or ends if an episode's last row is a step that ends it.")
    ] = "state",
    header: Annotated[
        bool | None, Option(help="Whether the first row names the columns, if that is in doubt.")
    ] = None,
    count: Annotated[str | None, _column('How often each row occurred; "" for none.')] = None,
    missing: Annotated[
        str, Option(help="refuse, or skip the steps that touch a missing value.")
    ] = "refuse",
    allowed: Annotated[
        str, Option(help="The actions that may be advised: tried (in that state), or all.")
    ] = "tried",
    caution: Annotated[
        float | None,
        Option(
            help="Standard deviations taken off each step's value in choosing.  [default: 0.35]"
        ),
    ] = None,
    level: Annotated[float, Option(help="The probability of each interval.")] = 0.9,
    draws: Annotated[
        int, options.count("From each chain; by default fewer without --prior.")
    ] = 1000,
    chains: Annotated[int, options.count("Independent chains; likewise.")] = 4,
    seed: options.Seed = 0,
    method: options.Method = "auto",
    moves: options.Moves = None,
    warmup: options.Warmup = None,
    target_acceptance: options.TargetAcceptance = 0.9,
    max_tree_depth: options.MaxTreeDepth = 10,
    verbose: Annotated[
        bool, Option("--verbose", help="Also print how each site was sampled.")
    ] = False,
) -> None:
    """From a log to advice. Writes policy.csv, policy.png and posterior.nc.

    A log without rewards gets transitions.csv and transitions.png in place of a policy.
    """
    from bayes_rl.advice.advising import CAUTION, checked_question
    from bayes_rl.cli import fit_output
    from bayes_rl.posterior.fitting import Sampling

    caution = CAUTION if caution is None else caution
    question = checked_question(horizon, discount, allowed, caution, level)
    settings = options.sampler_settings(moves, warmup, target_acceptance, max_tree_depth)
    data = brl.read_transitions(
        log[0] if len(log) == 1 else log,
        state=[None, *state[1:]] if state and layout == "wide" and not state[0] else state,
        action=action,
        reward=reward[0] if reward and len(reward) == 1 else reward,
        cost=cost[0] if cost and len(cost) == 1 else cost,
        next_state=next_state,
        episode=episode,
        terminated=terminated,
        terminal_states="never_left"
        if terminal_states == "never_left"
        else _labels(terminal_states),
        order=order,
        states=_labels(states),
        actions=_labels(actions),
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
        layout=layout,
        last_row=last_row,
        header=header,
        count=False if count == "" else count,
        missing=missing,
        features=_features(features),
        unit=unit,
        probability=_probability(probability),
    )
    size = (
        counted(len(data.features), "feature") if data.features else counted(data.n_states, "state")
    )
    size += f" and {counted(data.n_actions, 'action')}"
    print(f"Read {counted(len(data), 'step')} with {size}.\n{data.reading}")
    if data.features and data.reward is None and not prior:
        raise ValueError("A log with features needs rewards. Name them with --reward or --cost.")
    model = load_function(prior, "prior") if prior else None
    out = out or Path(f"{log[0].stem}_fit")
    out.mkdir(parents=True, exist_ok=True)
    sampling = Sampling(method, _if_given(context, "chains"), _if_given(context, "draws"), settings)
    if model is None and data.reward is None:
        fit_output.estimate_chain(data, question.level, sampling, seed, out)
        return
    if model is None:
        pooled = "priors.pooled, which learns what pairs share"
        default = "priors.linear, a regression on the features" if data.features else pooled
        print(f"No --prior was given, so it is {default}.")
    if horizon is None and discount is None and data.reading.layout != "wide":
        print(f"No --horizon or --discount was given, so the discount is {_DEFAULT_DISCOUNT}.")
    fit_output.give_advice(question, data, model, sampling, seed, out, verbose)
