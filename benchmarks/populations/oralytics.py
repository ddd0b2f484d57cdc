"""The Oralytics tooth-brushing trial, simulated, with a prior that plans for the burden of prompts.

Usage: python benchmarks/populations/oralytics.py PARTICIPANTS.csv [TRIALS [FIRST_SEED]]

The file has the fitted models of the trial's 72 participants (Trella and colleagues). Each joins on
their own day and makes 140 decisions, morning and evening. Outcomes are reported each night, and
each person gets a new draw weekly. The prior's scales are round numbers, in seconds of brushing.
"""

import sys

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy import special, stats

import bayes_rl as brl

FEATURES = ["evening", "brushing", "prompts", "app", "weekend", "one", "day"]
N_DAYS, WEEK, CLIP, NOISE = 70, 14, 0.2, 55.0
# Of the weights for 1, evening and load, and then of a prompt times each.
USUAL, SPREAD = np.array([70.0, 0, 0, 0, 0, 0]), np.array([30.0, 30, 20, 10, 10, 10])


def after(state: dict, prompt: int) -> dict:
    """The load is a running mean of recent prompts, from -1 for none to 1 for all."""
    load = state["load"] + (2 * prompt - 1 - state["load"]) / 7
    return {"evening": 1 - state["evening"], "load": load}


def prior() -> brl.Population:
    usual = numpyro.sample("usual", dist.Normal(USUAL, SPREAD))

    def person() -> brl.GenerativeMDP:
        own = numpyro.sample("own", dist.Normal(usual, SPREAD))

        def step(state: dict, prompt: int) -> tuple:
            x = jnp.array([1.0, state["evening"] - 0.5, state["load"]])
            mean = own @ jnp.concatenate([x, (prompt - 0.5) * x])
            return after(state, prompt), numpyro.sample("reward", dist.Normal(mean, NOISE))

        bounds = {"evening": (0, 1), "load": (-1, 1)}
        return brl.GenerativeMDP(
            step, initial={"evening": 0, "load": 0.0}, actions=2, bounds=bounds
        )

    return brl.Population(person)


class Participant:
    def __init__(self, row: pd.Series, rng: np.random.Generator) -> None:
        self.first_day, self.opens_app, self.rng = int(row["first_day"]), row["opens_app"], rng
        parts = ("skip", "skip_effect", "length", "length_effect")
        self.weights = np.array([[row[f"{part}.{name}"] for name in FEATURES] for part in parts])
        self.qualities, self.prompts, self.app = [], [], 0
        self.state = {"evening": 0, "load": 0.0}

    def brush(self, prompt: int) -> float:
        day, evening = divmod(number := len(self.prompts), 2)
        if not evening:
            self.app = day if day < 2 else self.rng.random() < self.opens_app
        end = number if day == 0 else 2 * day
        weights = (13 / 14 if end >= WEEK else 1.0) ** np.arange(min(end, WEEK))[::-1]
        brushing = prompts = 0.0
        if end:
            brushing = (np.average(self.qualities[:end][-WEEK:], weights=weights) - 90.5) / 89.5
            prompts = 2 * np.average(self.prompts[:end][-WEEK:], weights=weights) - 1
        x = [evening, brushing, prompts, self.app, number % WEEK >= 10, 1, (day - 34.5) / 34.5]
        skip, on_skip, length, on_length = self.weights @ x
        quality = min(self.rng.poisson(np.exp(length + prompt * max(on_length, 0))), 180)
        quality *= self.rng.random() >= special.expit(skip + prompt * min(on_skip, 0))
        self.qualities.append(quality)
        self.prompts.append(prompt)
        self.state = after(self.state, prompt)
        return float(quality)


def trial(table: pd.DataFrame, chance: float | None, seed: int) -> list[float]:
    """With a fixed chance of a prompt, or else with PSRL."""
    rng = np.random.default_rng(seed)
    people = [Participant(row, rng) for _, row in table.iterrows()]
    # A plan looks two weeks ahead and is followed for one, so that no prompt's burden is ignored.
    cohort = (
        None
        if chance
        else brl.Cohort(brl.PSRL(prior), actions=[0, 1], horizon=2 * WEEK, clip=CLIP, seed=seed)
    )
    for day in range(max(person.first_day for person in people) + N_DAYS):
        outcomes = []
        for unit, person in enumerate(people):
            for _ in range(2 * (0 <= day - person.first_day < N_DAYS)):
                if cohort is None:
                    person.brush(int(rng.random() < chance))
                    continue
                decision = cohort.decide(unit, person.state)
                quality = person.brush(decision.action)
                outcomes.append(
                    (decision.id, quality, person.state, False, decision.step == WEEK - 1)
                )
        for outcome in outcomes:
            cohort.report(*outcome)
    means = [np.mean(person.qualities) for person in people]
    return [np.mean(means), np.quantile(means, 0.25), np.mean([p.prompts for p in people])]


def main(path: str, n_trials: str = "50", first_seed: str = "0") -> None:
    table, seeds = pd.read_csv(path), range(int(first_seed), int(first_seed) + int(n_trials))
    print("| | Mean quality | Lower quartile of people | Share prompted |\n|---|---|---|---|")
    for name, chance in {
        "A fixed chance of 0.5": 0.5,
        "A fixed chance of 0.8": 0.8,
        "PSRL": None,
    }.items():
        figures = np.array([trial(table, chance, seed) for seed in seeds])
        cells = (f"{column.mean():.2f} ± {stats.sem(column):.2f}" for column in figures.T)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
