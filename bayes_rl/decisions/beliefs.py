"""What a decision needs of a posterior, however that was sampled."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bayes_rl.core.labels import Labels
from bayes_rl.core.transitions import Transitions
from bayes_rl.planning.criterion import Criterion
from bayes_rl.planning.stack import Stack
from bayes_rl.support.arguments import whole_number
from bayes_rl.support.capacity import n_cores
from bayes_rl.support.output.progress import progress_bar
from bayes_rl.support.runtime import map_on_cores

T = TypeVar("T")

_DRAWS_FOR_DEVIATIONS = 100


class Situation(NamedTuple):
    """What is known for certain."""

    visits: np.ndarray  # [S, A]
    terminal: np.ndarray  # [S]
    allowed: np.ndarray  # [S, A], by the prior
    can_end: bool
    logged_starts: np.ndarray | None  # counts [S], if the data show them
    labels: Labels
    offered: Any = True  # [S, A]: in live use, the actions that each state has had on offer
    log: Transitions | None = None


class Beliefs:
    """Attributes:
    size: the numbers of chains and of draws in each.
    usual_draws: how many draws a question gets by default.
    entries_a_draw: the numbers in one drawn MDP.
    is_tied: whether one unknown may set much of the MDP, so that its mean can mislead.
    """

    situation: Situation
    size: tuple[int, int]
    usual_draws: int
    entries_a_draw: int
    is_tied: bool

    def stacks(self, n_draws: int, *, afresh: bool = False) -> list[Callable[[], Stack]]:
        """Makers of batches, for draws evenly spaced through the chains.

        `afresh` draws the conjugate parts independently of those in the posterior's own draws.
        """
        raise NotImplementedError

    @property
    def mean(self) -> Stack:
        """The mean MDP."""
        raise NotImplementedError

    @property
    def initial(self) -> np.ndarray:
        """The prior's start probabilities."""
        raise NotImplementedError

    def standard_deviations(self, next_values: np.ndarray, discount: float) -> np.ndarray:
        """The standard deviation `[step, S, A]` of each pair's one-step value."""

        def squares(stack: Stack) -> np.ndarray:
            shape = stack.rewards.shape[:2]
            drawn = (stack.backup(np.broadcast_to(v, shape), discount) for v in next_values)
            return np.stack([((d - c) ** 2).sum(0) for d, c in zip(drawn, centre, strict=True)])

        centre = [self.mean.backup(values[None], discount) for values in next_values]
        n_draws = self.n_draws(_DRAWS_FOR_DEVIATIONS)
        return np.sqrt(sum(self.map(squares, n_draws, afresh=True)) / n_draws)

    @property
    def total(self) -> int:
        return self.size[0] * self.size[1]

    def n_draws(self, asked: int | None) -> int:
        return min(self.usual_draws if asked is None else whole_number("draws", asked), self.total)

    def map(
        self,
        function: Callable[[Stack], T],
        n_draws: int,
        *,
        afresh: bool = False,
        doing: str = "Valuing",
    ) -> Iterator[T]:
        """`function` of each batch. Only a few are held at a time."""
        makers, at_once = self.stacks(n_draws, afresh=afresh), 4 * n_cores()
        with progress_bar(doing, len(makers), "batch") as bar:
            for first in range(0, len(makers), at_once):
                group = makers[first : first + at_once]
                yield from map_on_cores(lambda make: function(make()), group)
                bar.update(len(group))

    def starts(self) -> tuple[np.ndarray, str]:
        """The probabilities that the overall value is taken from, and words for them."""
        known = self.situation
        if known.logged_starts is not None:
            return known.logged_starts / known.logged_starts.sum(), "the log's start states"
        # A prior that says nothing of starts has state 0, which a log's labels put there by chance.
        if self.initial[0] < 1 or not known.visits.any():
            return self.initial, "the prior's start states"
        return known.visits.sum(-1) / known.visits.sum(), "all logged states, as no start is marked"


def along(stack: Stack, criterion: Criterion, policy: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """For a stack of one MDP: the values of actions `[step, S, A]` and of states `[step, S]`."""
    _, action_values, values = zip(*stack.backward(criterion, policy), strict=True)
    return np.concatenate(action_values[::-1]), np.concatenate(values[::-1])
