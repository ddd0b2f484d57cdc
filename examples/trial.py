"""A simulated messaging trial, with a partially pooled prior, with no pooling, and with a coin.

Usage: python examples/trial.py [TRIALS [WEEKS]]     (it writes trial.png)

Participants join over the first weeks, and nobody tells the prior how many there will be. Each day
one may be sent a prompt to walk. A prompt helps some people more than others, helps older people
less, and wears off if it is overused. A day's outcome is known only on the next.
"""

import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

import bayes_rl as brl

N_PEOPLE, WEEK = 40, 7
BETWEEN_PEOPLE = np.array([0.3, 0.1])


def person(effect: float, wear: float, by_age: float) -> brl.GenerativeMDP:
    """The reward is activity above the person's own usual level."""

    def step(state: dict, prompt: int) -> tuple:
        gain = effect - wear * state["fatigue"] + by_age * (state["age"] - 50) / 15
        fatigue = jnp.clip(state["fatigue"] + 2 * prompt - 1, 0, 3)
        return {"fatigue": fatigue}, numpyro.sample("reward", dist.Normal(prompt * gain, 1.0))

    return brl.GenerativeMDP(step, initial={"fatigue": 0, "age": dist.Uniform(25, 75)}, actions=2)


def people(usual: jnp.ndarray, spread: jnp.ndarray, by_age: float) -> brl.Population:
    return brl.Population(
        lambda: person(*numpyro.sample("own", dist.Normal(usual, spread)), by_age)
    )


def world() -> brl.Population:
    return people(np.array([0.5, 0.4]), BETWEEN_PEOPLE, -0.2)


def partially_pooled() -> brl.Population:
    """People resemble one another, so each starts from what the others have shown."""
    usual = numpyro.sample("usual", dist.Normal(0.0, 1.0).expand([2]))
    return people(usual, BETWEEN_PEOPLE, numpyro.sample("by_age", dist.Normal(0.0, 0.5)))


def unpooled() -> brl.Population:
    return people(np.zeros(2), np.full(2, 1.1), 0.0)


def main(n_trials: int = 10, n_weeks: int = 8) -> None:
    designs = {
        "partial pooling": (partially_pooled, 0.1),
        "no pooling": (unpooled, 0.1),
        "fixed coin": (unpooled, 0.5),
    }
    plan = {"units": N_PEOPLE, "steps": WEEK * n_weeks, "joining": 5 * n_weeks, "delay": 1}
    _, ax = plt.subplots(layout="constrained")
    for shift, (name, (prior, clip)) in enumerate(designs.items()):
        log = brl.simulate_study(
            world, brl.PSRL(prior), horizon=WEEK, clip=clip, seeds=n_trials, **plan
        )
        log["week"] = 1 + log.groupby(["seed", "unit"]).cumcount() // WEEK
        totals = log.groupby("seed")["reward"].sum() / N_PEOPLE
        print(
            f"{name}: {totals.mean():.1f} ± {totals.sem():.1f} gained by a participant", flush=True
        )
        weekly = log.groupby(["week", "seed"])["reward"].mean().groupby("week")
        weeks = weekly.mean().index + 0.08 * (shift - 1)
        ax.errorbar(weeks, weekly.mean(), 2 * weekly.sem(), fmt="o-", capsize=3, label=name)
    ax.set(
        xlabel="week of a participant's stay", ylabel="activity gained a day (± 2 standard errors)"
    )
    ax.set_xticks(1 + np.arange(n_weeks))
    ax.legend()
    plt.savefig("trial.png")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
