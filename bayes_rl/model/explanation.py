"""`explain`: how each site of a prior will be sampled, and why."""

from bayes_rl.model.analysis import analyse
from bayes_rl.model.likelihood import uses_rewards
from bayes_rl.tracing.execution import Prior


class Explanation(dict[str, str]):
    """Each latent site's method: "conjugate", "nuts", "mh" or "gibbs". Prints as a table.

    Attributes:
        reasons: why, by site.
        notes: anything else worth knowing about how the prior is read.
    """

    def __init__(self, methods: dict[str, str], reasons: dict[str, str], notes: list[str]) -> None:
        super().__init__(methods)
        self.reasons, self.notes = reasons, notes

    def __repr__(self) -> str:
        if not self:
            return "The prior has no latent sites: it is certain of one MDP."
        rows = [("site", "method", "reason"), *((n, m, self.reasons[n]) for n, m in self.items())]
        width = max(len(name) for name, _, _ in rows)
        table = [f"{name:<{width}}  {method:<9}  {reason}" for name, method, reason in rows]
        return "\n".join(table + self.notes)


def explain(prior: Prior, *, method: str = "auto") -> Explanation:
    """How each latent site of `prior` will be sampled, and why. It also checks the prior."""
    model = analyse(prior, method)
    reasons = {name: model.reasons[name] for name in model.methods}
    for part, term in zip(model.parts, model.terms, strict=False):
        if term.sites:
            parents = ", ".join(f"'{name}'" for name in model.methods if name in term.sites)
            for name in part.sites:
                reasons[name] += f": integrated out, then drawn exactly given {parents}"
    for block, _, discrete in model.blocks:
        how = "one entry at a time" if discrete.joint is None else "by exact enumeration"
        for name, chosen in block.methods.items():
            if chosen == "gibbs":
                reasons[name] += f", and sampled {how}"
    notes = []
    if not uses_rewards(model.prior):
        notes.append(
            "Rewards are an array that continuous sites set, so they are read as expected "
            "rewards, and the rewards observed are not used."
        )
    return Explanation(model.methods, reasons, notes)
