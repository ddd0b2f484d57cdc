"""The sampler settings that users can reach."""

from dataclasses import dataclass

from bayes_rl.support.arguments import number, whole_number


@dataclass(frozen=True, kw_only=True)
class SamplerSettings:
    """How hard MCMC works. Conjugate sites are exact and ignore all of this.

    A move is one NUTS trajectory, one Gibbs sweep, and 10 + 5d Metropolis-Hastings proposals on d
    coordinates, whichever of them the prior needs.

    Attributes:
        moves: moves between one draw and the next. Default: as many as warm-up shows the
            slowest coordinate to need: 4 to 40 in a run, 1 to 10 in `fit`.
        warmup: moves spent on tuning. Default: 150 in a run, each time the data have grown
            enough to need it, and 1,000 in `fit`.
        target_acceptance: for NUTS. Higher means smaller steps and fewer divergences.
        max_tree_depth: a NUTS trajectory has fewer than 2 ** this many steps.
        adapt: False tunes once, on the first draw of a run, and never again. The chain then
            freezes as data arrive; this is for seeing what the diagnostics make of that.
    """

    moves: int | None = None
    warmup: int | None = None
    target_acceptance: float = 0.9
    max_tree_depth: int = 10
    adapt: bool = True

    def __post_init__(self) -> None:
        if self.moves is not None:
            object.__setattr__(self, "moves", whole_number("moves", self.moves))
        if self.warmup is not None:
            object.__setattr__(self, "warmup", whole_number("warmup", self.warmup, least=0))
        number("target_acceptance", self.target_acceptance, "(0, 1)")
        number("max_tree_depth", self.max_tree_depth, "[1, 20]")
        object.__setattr__(
            self, "max_tree_depth", whole_number("max_tree_depth", self.max_tree_depth)
        )


def checked_settings(settings: SamplerSettings | None) -> SamplerSettings:
    if settings is not None and not isinstance(settings, SamplerSettings):
        raise ValueError(f"settings must be a bayes_rl.SamplerSettings, not {settings!r}.")
    return settings or SamplerSettings()
