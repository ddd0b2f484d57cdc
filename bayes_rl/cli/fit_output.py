"""What `bayes-rl fit` prints and writes."""

from pathlib import Path

from bayes_rl.advice.advising import Question, answer
from bayes_rl.core.transitions import Transitions
from bayes_rl.planning.criterion import Criterion
from bayes_rl.posterior.fitting import Sampling, source_for
from bayes_rl.posterior.pooled import chain_estimate
from bayes_rl.posterior.pooled.source import PooledSource
from bayes_rl.posterior.posterior import Posterior
from bayes_rl.priors import pooled
from bayes_rl.support.output.files import written_atomically
from bayes_rl.support.output.spreadsheet import write_csv
from bayes_rl.support.output.terminal import wrapped
from bayes_rl.tracing.execution import Prior

_MOST_ACTION_VALUES = 10**7


def give_advice(
    question: Question,
    data: Transitions,
    prior: Prior | None,
    sampling: Sampling,
    seed: int,
    out: Path,
    is_verbose: bool,
) -> None:
    advice = answer(question, data, prior, sampling, seed)
    posterior = advice.posterior
    print(f"\n{advice}" + (f"\n\n{posterior.summary()}" if is_verbose else ""), flush=True)
    advice.to_csv(out / "policy.csv")
    advice.plot(out / "policy.png")
    n_draws = posterior.n_chains * posterior.n_draws
    is_small = advice.n_draws == n_draws and n_draws * advice.visits.size <= _MOST_ACTION_VALUES
    is_small &= not data.features
    criterion = Criterion(advice.horizon, advice.discount) if is_small else Criterion(None, None)
    _write_posterior(posterior, out, criterion)
    print(f"\nWrote policy.csv, policy.png and posterior.nc in {out}")


def estimate_chain(
    data: Transitions, level: float, sampling: Sampling, seed: int, out: Path
) -> None:
    if (sampling.method, sampling.settings) != ("auto", None):
        raise ValueError(
            "For a log without rewards, --method and the sampler's flags need a --prior."
        )
    note = "The log has no rewards, so there is no advice: these are its transition probabilities."
    print(wrapped(f"{note} If it has a reward column, name that with --reward."))
    source, problems = source_for(pooled(data), data, sampling, seed)
    assert isinstance(source, PooledSource)
    table = chain_estimate.transition_table(source, data, level)
    print(f"\n{chain_estimate.printout(table, level)}", flush=True)
    write_csv(table, out / "transitions.csv")
    chain_estimate.plot(table, level, out / "transitions.png")
    _write_posterior(Posterior(source, problems), out, Criterion(None, None))
    print(f"\nWrote transitions.csv, transitions.png and posterior.nc in {out}")


def _write_posterior(posterior: Posterior, out: Path, criterion: Criterion) -> None:
    inference = posterior.to_arviz(horizon=criterion.horizon, discount=criterion.discount)
    with written_atomically(out / "posterior.nc") as partial:
        # ArviZ 0.23 compresses unless told not to, which takes long and gains nothing on draws.
        inference.to_netcdf(
            str(partial), **({"compress": False} if hasattr(inference, "extend") else {})
        )
