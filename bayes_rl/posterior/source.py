"""What a `Posterior` needs of a sampler's output."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from bayes_rl.decisions.beliefs import Beliefs
from bayes_rl.sampling.chain import Health
from bayes_rl.sampling.draws import Draws
from bayes_rl.support.capacity import require_memory


class Source(Beliefs):
    """Attributes:
    methods: how each latent site was sampled.
    site_shapes: of the latent sites, and then of the deterministic ones.
    free: the draws `[chain, draw, ...]` of the sites that a chain moved and kept.
    """

    methods: dict[str, str]
    site_shapes: dict[str, tuple[int, ...]]
    free: Mapping[str, np.ndarray]
    health: Health | None = None

    def site_problems(self) -> list[str]:
        """What is wrong with the draws of single sites, beyond what sampling them reported."""
        return []

    def site(self, name: str) -> np.ndarray:
        """The draws of a site that is not in `free`."""
        raise NotImplementedError

    def axes(self, name: str) -> dict[str, str]:
        """Each axis's name, with what it runs over: "state", "action", "next_state" or other."""
        raise NotImplementedError

    def first_draws(self, n_draws: int) -> Beliefs:
        """The very MDPs that the first of the samples give, with the chains end to end."""
        raise NotImplementedError

    def as_draws(self) -> Draws:
        """In the form in which the prior itself can be run on each draw."""
        raise NotImplementedError


class Samples(Mapping[str, np.ndarray]):
    """Each site's draws `[chain, draw, ...]`, made when they are first asked for."""

    def __init__(self, source: Source) -> None:
        self._source, self._made = source, dict(source.free)

    def __iter__(self) -> Iterator[str]:
        return iter(self._source.site_shapes)

    def __len__(self) -> int:
        return len(self._source.site_shapes)

    def __contains__(self, name: object) -> bool:
        return name in self._source.site_shapes

    def __getitem__(self, name: str) -> np.ndarray:
        source = self._source
        if name not in self:
            raise KeyError(f"The prior has no site {name!r}. It has: {', '.join(self)}.")
        if name not in self._made:
            n_bytes = 16 * source.total * math.prod(source.site_shapes[name])
            require_memory(n_bytes, f"All draws of '{name}'", "Fit with fewer draws.")
            self._made[name] = source.site(name)
        return self._made[name]

    def __repr__(self) -> str:
        source = self._source
        shapes = (f"{name}: {[*source.size, *shape]}" for name, shape in source.site_shapes.items())
        return f"Samples({', '.join(shapes)})"
