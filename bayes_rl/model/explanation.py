"""`explain`: how each site of a prior will be sampled, and why."""

from bayes_rl.model.analysis import analyse
from bayes_rl.model.data_use import UNUSED_REWARDS, informed_sites
from bayes_rl.model.likelihood import uses_rewards
from bayes_rl.tracing.execution import Prior


class Explanation(dict[str, str]):
    """Each latent site's method: "conjugate", "nuts", "mh" or "gibbs". Prints as a table.

    Attributes:
        reasons: why, by site.
        informs: by part of a log, such as "rewards", the sites that learn from it.
        notes: anything else worth knowing about how the prior is read.
    """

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
            return "The prior has no latent sites: it is certain of one MDP."
        rows = [("site", "method", "reason"), *((n, m, self.reasons[n]) for n, m in self.items())]
        width = max(len(name) for name, _, _ in rows)
        table = [f"{name:<{width}}  {method:<9}  {reason}" for name, method, reason in rows]
        uses = [f"  {part:<16}  {', '.join(s) or 'nothing'}" for part, s in self.informs.items()]
        return "\n".join([*table, "What each part of a log informs:", *uses, *self.notes])


def explain(prior: Prior, *, method: str = "auto") -> Explanation:
    """How each latent site of `prior` will be sampled, and why. It also checks the prior."""
    model = analyse(prior, method)
    reasons = {name: model.reasons[name] for name in model.methods}
    for part in model.parts:
        if read := part.reads(model.prior):
            parents = ", ".join(f"'{name}'" for name in model.methods if name in read)
            for name in part.sites:
                reasons[name] += f": integrated out, then drawn exactly given {parents}"
    for block, _, discrete in model.blocks:
        how = "one entry at a time" if discrete.joint is None else "by exact enumeration"
        for name, chosen in block.methods.items():
            if chosen == "gibbs":
                reasons[name] += f", and sampled {how}"
    notes = [] if uses_rewards(model.prior) else [UNUSED_REWARDS]
    return Explanation(model.methods, reasons, notes, informed_sites(model.prior))
