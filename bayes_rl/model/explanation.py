"""`explain`: how each site of a prior will be sampled, and why."""

from bayes_rl.model.analysis import analyse
from bayes_rl.model.data_use import UNUSED_REWARDS, informed_sites
from bayes_rl.model.generative.analysed import GenerativeModel
from bayes_rl.model.likelihood import uses_rewards
from bayes_rl.model.populations.replicated import levels_methods
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.solve import check_criterion
from bayes_rl.tracing.execution import Prior


class Explanation(dict[str, str]):
    """Each latent site's method: "conjugate", "nuts", "mh" or "gibbs". Prints as a table.

    Attributes:
        reasons: why, by site.
        informs: by part of a log, such as "rewards", the sites that learn from it.
        planner: with features, "one step", "list", "grid" or "simulation"; otherwise None.
        notes: anything else worth knowing about how the prior is read.
    """

    planner: str | None = None

    def __init__(
        self,
        methods: dict[str, str],
        reasons: dict[str, str],
        notes: list[str],
        informs: dict[str, list[str]],
    ) -> None:
        super().__init__(methods)
        self.reasons, self.notes, self.informs = reasons, notes, informs

    def __repr__(self) -> str:
        if not self:
            return "\n".join(
                ["The prior has no latent sites: it is certain of one MDP.", *self.notes]
            )
        rows = [("site", "method", "reason"), *((n, m, self.reasons[n]) for n, m in self.items())]
        width = max(len(name) for name, _, _ in rows)
        table = [f"{name:<{width}}  {method:<9}  {reason}" for name, method, reason in rows]
        uses = [f"  {part:<16}  {', '.join(s) or 'nothing'}" for part, s in self.informs.items()]
        return "\n".join([*table, "What each part of a log informs:", *uses, *self.notes])


def explain(prior: Prior, *, method: str = "auto", horizon: int | None = 20) -> Explanation:
    """How each latent site of `prior` will be sampled, and why. It also checks the prior.

    Args:
        prior: a NumPyro model that returns an `MDP` or a `GenerativeMDP`.
        method: as for `fit`.
        horizon: with features, the planner depends on it. None is for a run without resets.

    Returns:
        Each site's method, which prints as a table with the reasons.

    Raises:
        PriorError: if the prior cannot be used as it is written.

    Example:
        >>> explain(priors.dirichlet_normal_gamma(3, 2))["transitions"]
        'conjugate'
    """
    model = analyse(prior, method)
    methods, reasons = (
        levels_methods(model.levels) if model.levels else (model.methods, model.reasons)
    )
    reasons = {name: reasons[name] for name in methods}
    for part in [] if model.levels else model.parts:
        if read := part.reads(model.prior):
            parents = ", ".join(f"'{name}'" for name in model.methods if name in read)
            for name in part.sites:
                reasons[name] += f": integrated out, then drawn exactly given {parents}"
    for block, _, discrete in [] if model.levels else model.blocks:
        how = "one entry at a time" if discrete.joint is None else "by exact enumeration"
        for name, chosen in block.methods.items():
            if chosen == "gibbs":
                reasons[name] += f", and sampled {how}"
    notes = [] if uses_rewards(model.prior) else [UNUSED_REWARDS]
    explanation = Explanation(methods, reasons, notes, informed_sites(model.prior))
    if isinstance(model, GenerativeModel):
        planner = model.planner(Criterion(*check_criterion(horizon, None)))
        explanation.planner, when = (
            planner.name,
            f"at horizon {horizon}" if horizon else "without resets",
        )
        notes += [*model.notes, f"Planning {when} is {planner.description}."]
    return explanation
