"""Calibration, sampler efficiency and regret for every prior in models/, as Markdown tables.

Usage: python inference/evidence.py [MODEL ...]
Exits with 1 if any calibration fails.
"""

import sys
import time
from pathlib import Path

import arviz as az
import numpy as np

import bayes_rl as brl
from bayes_rl.support.python_files import load_function, load_with_horizon

MODELS = Path(__file__).parents[1] / "models"
STEPS, SEEDS, CALIBRATION_SEEDS = 4000, 10, 100
CALIBRATION_EPISODES, ALSO_BY_MH = 12, "hierarchical_river_swim"
STEPS_WITHOUT_RESETS = 600
# Their grids take most of a second to solve, and a single step needs none.
CONTROL = ("mountain_car", "pendulum")


def effective_draws_a_second(result: brl.Result) -> float:
    """Of the slowest entry that MCMC moves: 4 chains, warm-up included, compilation not."""
    result.posterior(0, draws=1)
    started = time.perf_counter()
    posterior = result.posterior(0)
    seconds = time.perf_counter() - started
    moved = [name for name, method in posterior.methods.items() if method in ("nuts", "mh")]
    sizes = az.ess(posterior.to_arviz(moved))
    return min(float(sizes[name].min()) for name in moved) / seconds


def with_error(values: np.ndarray) -> str:
    return f"{values.mean():,.1f} ± {values.std(ddof=1) / np.sqrt(len(values)):,.1f}"


def main(names: list[str]) -> int:
    samplers, regrets, all_passed = [], [], True
    for name in names or sorted(path.stem for path in MODELS.glob("*.py")):
        file = str(MODELS / f"{name}.py")
        prior, horizon = load_with_horizon(file, "prior", 20)
        env = load_function(file, "environment")()
        length = {
            "horizon": horizon,
            "steps": STEPS if horizon else STEPS_WITHOUT_RESETS,
            "progress": False,
        }
        for method in ("auto", "mh") if name == ALSO_BY_MH else ("auto",):
            calibration = brl.calibrate(
                prior,
                horizon=1 if name in CONTROL else horizon or 20,
                episodes=CALIBRATION_EPISODES,
                seeds=CALIBRATION_SEEDS,
                method=method,
            )
            all_passed &= calibration.passed
            result = brl.run(env, brl.PSRL(prior, method=method, schedule=1), seeds=1, **length)
            health, efficiency = result.diagnostics, "| | no MCMC |"
            if "moves" in health:
                efficiency = (
                    f"| {float(health['divergences'].sum() / health['moves'].sum()):.2%} "
                    f"| {effective_draws_a_second(result):,.0f} |"
                )
            samplers.append(
                f"| {name} | {method} | {'passed' if calibration.passed else 'FAILED'} "
                f"| {calibration.table['p_value'].min():.2f} {efficiency}"
            )
            print(samplers[-1], file=sys.stderr)
        own = with_error(
            brl.run(env, brl.PSRL(prior, schedule=1), seeds=SEEDS, **length).total_regret
        )
        flat = "has features"
        if isinstance(env, brl.MDP):
            flat = with_error(brl.run(env, brl.PSRL(), seeds=SEEDS, **length).total_regret)
        regrets.append(f"| {name} | {own} | {flat} |")
        print(regrets[-1], file=sys.stderr)
    print("| Model | Method | Calibration | Corrected p | Divergences | Effective draws a second |")
    print("|---|---|---|---|---|---|", *samplers, "", sep="\n")
    print("| Model | Regret with its prior | With the paper's flat prior |")
    print("|---|---|---|", *regrets, sep="\n")
    return 0 if all_passed else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
