"""Random worlds and logs of them, with exact values, for judging advice.

A family fixes the kind of world. Each seed then draws the size, the sparsity, the sign, scale and
offset of the rewards, the length of episodes, the horizon or discount, and the logger. The exact
values come from linear algebra that owes nothing to the library.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import bayes_rl as brl

Rng = np.random.Generator
LOGGERS = ("random", "good", "nearly deterministic", "by step", "adaptive")


class World(NamedTuple):
    moves: np.ndarray  # [S, A, S]
    pay: np.ndarray  # [S, A, S], the mean
    noise: Callable[
        [Rng, np.ndarray, np.ndarray], np.ndarray
    ]  # of mean 0, given states and actions
    initial: np.ndarray
    terminal: np.ndarray
    length: int  # of the longest episode
    horizon: int | None
    discount: float | None
    marks_ends: bool = True

    def backup(self, values: np.ndarray, paid: np.ndarray | None = None) -> np.ndarray:
        paid = np.einsum("san,san->sa", self.moves, self.pay) if paid is None else paid
        return (paid + (self.discount or 1) * (self.moves @ values)) * ~self.terminal[:, None]

    def worth(self, policy: np.ndarray) -> float:
        """Of actions `[S]` or `[step, S]`, or of their chances. The last step's rule goes on."""
        if policy.dtype.kind == "i":
            policy = np.eye(self.moves.shape[1])[np.atleast_2d(policy)]
        values = np.zeros(len(self.moves))
        if self.horizon is None:
            chain = np.einsum("sa,san->sn", policy[-1], self.moves) * ~self.terminal[:, None]
            paid = (policy[-1] * self.backup(values)).sum(-1)
            values = np.linalg.solve(np.eye(len(chain)) - self.discount * chain, paid)
        for step in reversed(range(self.horizon or len(policy))):
            values = (policy[min(step, len(policy) - 1)] * self.backup(values)).sum(-1)
        return float(self.initial @ values)

    def best(self, n_steps: int | None = None) -> np.ndarray:
        """The chances of the optimal actions, `[step, S, A]`; or of those for `n_steps`."""
        values, rules = np.zeros(len(self.moves)), []
        paid = self.backup(values)
        for _ in range(n_steps or self.horizon or 400):
            action_values = self.backup(values, paid)
            values = action_values.max(-1)
            rules.append(np.eye(self.moves.shape[1])[action_values.argmax(-1)])
        return np.array(rules[::-1] if n_steps or self.horizon else rules[-1:])


class Case(NamedTuple):
    world: World
    logger: str
    data: brl.Transitions
    logged: float  # the true values of the logger, of acting at random, and of the optimum
    at_random: float
    optimum: float

    @property
    def criterion(self) -> dict[str, Any]:
        return {"horizon": self.world.horizon, "discount": self.world.discount}


def _log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _normal(sd: Any) -> Callable[..., np.ndarray]:
    def noise(rng: Rng, state: np.ndarray, action: np.ndarray) -> np.ndarray:
        return rng.standard_normal(len(state)) * (sd[state, action] if np.ndim(sd) else sd)

    return noise


def _world(rng: Rng, moves: np.ndarray, pay: np.ndarray, noise: Any, **fixed: Any) -> World:
    size = len(moves)
    length = fixed.pop("length", None) or int(_log_uniform(rng, 4, 60))
    by_horizon = rng.random() < 0.4
    chosen = {
        "initial": np.eye(size)[0] if rng.random() < 0.5 else rng.dirichlet(np.ones(size)),
        "terminal": np.zeros(size, bool),
        "horizon": min(length, int(rng.integers(3, 25))) if by_horizon else None,
        "discount": None if by_horizon else float(rng.choice([0.8, 0.9, 0.95])),
    }
    pay = np.broadcast_to(pay.reshape(*moves.shape[:2], -1), moves.shape)
    return World(moves, pay, noise, length=length, **chosen | fixed)


def _sparse_rows(rng: Rng, shape: tuple[int, int, int], width: int) -> np.ndarray:
    rows, successors = np.zeros(shape), rng.random(shape).argsort(-1)[..., :width]
    np.put_along_axis(rows, successors, rng.dirichlet(np.ones(successors.shape[-1]), shape[:2]), -1)
    return rows


def unrelated_pairs(rng: Rng) -> World:
    size, n_actions = int(_log_uniform(rng, 4, 120)), int(rng.integers(2, 7))
    moves = _sparse_rows(rng, (size, n_actions, size), int(_log_uniform(rng, 1, 12)))
    noise = _normal(_log_uniform(rng, 0.2, 4))
    return _world(rng, moves, rng.standard_normal((size, n_actions)), noise)


def small_effects(rng: Rng) -> World:
    """States differ a lot, and actions little."""
    size, n_actions = int(_log_uniform(rng, 4, 80)), int(rng.integers(2, 6))
    own, shared = (_sparse_rows(rng, (size, n, size), 4) for n in (n_actions, 1))
    share = _log_uniform(rng, 0.03, 0.3)
    pay = rng.normal(size=(size, 1)) + share * rng.normal(size=(size, n_actions))
    return _world(rng, share * own + (1 - share) * shared, pay, _normal(1.0))


def no_effect(rng: Rng) -> World:
    size, n_actions = int(_log_uniform(rng, 1, 60)), int(rng.integers(2, 9))
    moves = _sparse_rows(rng, (size, 1, size), 4).repeat(n_actions, 1)
    sd = np.exp(rng.uniform(0, 0.7) * rng.normal(size=(size, n_actions)))
    return _world(rng, moves, rng.normal(size=(size, 1)).repeat(n_actions, 1), _normal(sd))


def queue(rng: Rng) -> World:
    """Moves are local, waiting and effort cost, and the far end is seldom reached."""
    size, n_actions = int(rng.integers(8, 40)), int(rng.integers(2, 5))
    effort, state = np.linspace(0, 1, n_actions), np.arange(size)
    up, down = rng.uniform(0.2, 0.5) * (1 - effort / 2), 0.1 + rng.uniform(0.1, 0.4) * effort
    moves = np.zeros((size, n_actions, size))
    for step, chance in ((1, up), (-1, down), (0, 1 - up - down)):
        moves[state, :, np.clip(state + step, 0, size - 1)] += chance
    pay = -0.5 * state[:, None] - rng.uniform(0, 3) * effort**2
    noise = _normal(_log_uniform(rng, 0.3, 3))
    return _world(rng, moves, pay, noise, initial=np.eye(size)[rng.integers(3)])


def inventory(rng: Rng) -> World:
    """An action does the same in every state, and the actions of a state are far apart."""
    size, n_actions = int(rng.integers(8, 20)), int(rng.integers(3, 7))
    stock, order, demand = np.indices((size, n_actions, 25))
    chance = np.exp(demand * np.log(mean := rng.uniform(2, 4)) - special.gammaln(demand + 1) - mean)
    shelf = np.minimum(stock + 2 * order, size - 1)
    left = np.maximum(shelf - demand, 0)
    moves, pay = np.zeros((2, size, n_actions, size))
    np.add.at(moves, (stock, order, left), chance / chance.sum(-1, keepdims=True))
    pay[stock, order, left] = 5 * (shelf - left) - 4 * order - 3 * (order > 0) - 0.3 * left
    if rng.random() < 0.5:
        return _world(rng, moves, pay, _normal(0.0))
    return _world(rng, moves, (moves * pay).sum(-1), _normal(6.0))


def _grid(side: int, slip: float, steps: tuple[tuple[int, int], ...]) -> np.ndarray:
    row, column = np.divmod(np.arange(side**2), side)
    reached = [
        np.clip(row + down, 0, side - 1) * side + np.clip(column + right, 0, side - 1)
        for down, right in steps
    ]
    moves = np.eye(side**2)[np.transpose(reached)]
    return (1 - slip) * moves + slip * moves.mean(1, keepdims=True)


def maze(rng: Rng) -> World:
    """A slippery grid with holes and one goal, each of which ends the episode."""
    side, slip = int(rng.integers(4, 9)), rng.choice([0, 0.1, 0.3, 0.6])
    size, (row, column) = side**2, np.divmod(np.arange(side**2), side)
    moves = _grid(side, slip, ((0, 1), (1, 0), (0, -1), (-1, 0)))
    terminal = (rng.random(size) < 0.12) & (row > 0) & (column < side - 1)
    arrival = -rng.choice([0, 1.0]) * terminal - rng.choice([0, 0.02])
    terminal[-1], arrival[-1] = True, 1.0
    fixed = {"initial": np.eye(size)[0], "terminal": terminal, "length": 8 * side}
    fixed |= {"horizon": 4 * side, "discount": None} if rng.random() < 0.3 else {}
    world = _world(rng, moves, np.broadcast_to(arrival, moves.shape), _normal(0.0), **fixed)
    return world if world.horizon == 4 * side else world._replace(horizon=None, discount=0.97)


def open_field(rng: Rng) -> World:
    """Hundreds of states with local moves, so that most pairs are tried once or never."""
    side, slip = int(rng.integers(10, 21)), rng.uniform(0, 0.4)
    moves, size = _grid(side, slip, ((0, 1), (1, 0), (0, -1), (-1, 0), (0, 0))), side**2
    hills = rng.choice([0, 1]) * np.sin(np.arange(size) / size * rng.uniform(3, 12))
    pay = hills[:, None] + rng.choice([0.1, 0.3]) * rng.normal(size=moves.shape[:2])
    return _world(rng, moves, pay, _normal(1.0), initial=np.full(size, 1 / size))


def rare_endings(rng: Rng) -> World:
    """Bolder actions pay a little more, and now and then end the episode with a large loss."""
    size, n_actions = int(_log_uniform(rng, 2, 30)), int(rng.integers(2, 4))
    boldness, risk = np.linspace(0, 1, n_actions), _log_uniform(rng, 0.005, 0.05)
    chance = risk * rng.uniform(0.5, 1.5, (size + 1, 1)) * (0.05 + boldness)
    moves = np.zeros((size + 1, n_actions, size + 1))
    moves[..., :-1] = _sparse_rows(rng, (size + 1, 1, size), 4) * (1 - chance[..., None])
    moves[..., -1] = chance
    pay = np.zeros(moves.shape) + rng.uniform(0.2, 1.1) * boldness[:, None]
    pay[..., -1] -= 1 / risk
    terminal = np.arange(size + 1) == size
    return _world(rng, moves, pay, _normal(0.3), terminal=terminal, initial=~terminal / size)


def _one_step(rng: Rng, pay: np.ndarray, noise: Any) -> World:
    size = len(pay)
    moves, terminal = np.zeros((size + 1, pay.shape[1], size + 1)), np.arange(size + 1) == size
    moves[..., -1] = 1
    fixed = {"length": 1, "horizon": 1, "discount": None, "terminal": terminal}
    initial = np.r_[rng.dirichlet(np.full(size, 2.0)), 0]
    return _world(rng, moves, np.r_[pay, 0 * pay[:1]], noise, initial=initial, **fixed)


def many_arms(rng: Rng) -> World:
    size, n_actions = int(_log_uniform(rng, 1, 30)), int(_log_uniform(rng, 2, 25))
    effects = rng.normal(size=n_actions) + rng.normal(size=(size, n_actions))
    pay = rng.normal(size=(size, 1)) + rng.choice([0, 0.05, 0.2, 0.5]) * effects
    return _one_step(rng, pay, _normal(1.0))


def heavy_tails(rng: Rng) -> World:
    """Some actions have log-normal losses or prizes, so that most samples of them mislead."""
    size, n_actions = int(_log_uniform(rng, 1, 12)), int(rng.integers(2, 5))
    sigma, sign = rng.uniform(1, 2), rng.choice([-1, -1, 1])
    is_wild = rng.permutation(n_actions) < rng.integers(1, n_actions + 1)

    def noise(rng: Rng, state: np.ndarray, action: np.ndarray) -> np.ndarray:
        wild = sign * (rng.lognormal(-(sigma**2) / 2, sigma, len(state)) - 1)
        return np.where(is_wild[action], wild, rng.normal(0, 0.1, len(state)))

    pay = 0.1 * rng.normal(size=(size, n_actions)) + 0.15 * sign * is_wild
    if rng.random() < 0.5:
        return _one_step(rng, pay, noise)
    return _world(rng, _sparse_rows(rng, (size, 1, size), 3).repeat(n_actions, 1), pay, noise)


def staged_trial(rng: Rng) -> World:
    """Two or three stages, and one outcome at the end."""
    n_stages, width, n_actions = rng.integers([2, 2, 2], [4, 10, 4]).tolist()
    stage, effect = np.arange(n_stages * width + 1) // width, rng.choice([0, 0.1, 0.4])
    own, shared = (rng.dirichlet(np.ones(len(stage)), (len(stage), n)) for n in (n_actions, 1))
    moves = (effect * own + (1 - effect) * shared) * (
        stage == np.minimum(stage + 1, n_stages)[:, None, None]
    )
    pay = rng.normal(size=(len(stage), 1)) + effect * rng.normal(size=(len(stage), n_actions))
    fixed = {"length": n_stages, "horizon": n_stages, "discount": None}
    fixed |= {"terminal": stage == n_stages, "initial": (stage == 0) / width}
    moves, pay = moves / moves.sum(-1, keepdims=True), pay * (stage == n_stages - 1)[:, None]
    sd = np.zeros(pay.shape) + (stage == n_stages - 1)[:, None]
    return _world(rng, moves, pay, _normal(sd), **fixed)


def deadline(rng: Rng) -> World:
    """A prompt pays now and tires later, so the best policy prompts only near the end."""
    size, length = int(rng.integers(2, 7)), int(rng.integers(4, 15))
    state, moves = np.arange(size), np.zeros((size, 2, size))
    for action, (step, chance) in enumerate([(-1, rng.uniform(0.1, 0.4)), (1, 0.9)]):
        moves[state, action, np.clip(state + step, 0, size - 1)] += chance
        moves[state, action, state] += 1 - chance
    pay = np.linspace(1, 0, size)[:, None] * [rng.uniform(0.4, 0.8), 1]
    fixed = {"length": length, "horizon": length, "discount": None, "initial": np.eye(size)[0]}
    return _world(rng, moves, pay, _normal(rng.uniform(0.2, 1)), **fixed)


def unmarked_ends(rng: Rng) -> World:
    """Episodes end in states that the log does not mark as ends."""
    size, n_actions, n_ends = rng.integers([4, 2, 1], [25, 4, 5]).tolist()
    chance = rng.uniform(0.02, 0.3, (size + n_ends, n_actions, 1))
    going, ending = (_sparse_rows(rng, (size + n_ends, n_actions, n), 3) for n in (size, n_ends))
    moves = np.concatenate([(1 - chance) * going, chance * ending], -1)
    terminal, pay = np.arange(size + n_ends) >= size, 0.3 * rng.normal(size=chance.shape)
    fixed = {"terminal": terminal, "initial": ~terminal / size, "marks_ends": False, "length": 40}
    return _world(rng, moves, pay + rng.choice([-1, 1]), _normal(0.5), **fixed)


FAMILIES = {
    make.__name__.replace("_", " "): make
    for make in (
        *(unrelated_pairs, small_effects, no_effect, queue, inventory, maze, rare_endings),
        *(many_arms, heavy_tails, staged_trial, deadline, unmarked_ends, open_field),
    )
}


def _in_other_units(rng: Rng, world: World) -> World:
    scale = _log_uniform(rng, 0.01, 100)
    # Where episodes end at varying times, an offset would make another problem.
    is_free = not world.terminal.any() or world.horizon == world.length <= 3
    offset = rng.choice([0, -50, 50]) * is_free
    return world._replace(
        pay=scale * (world.pay + offset), noise=lambda *step: scale * world.noise(*step)
    )


def _episodes(rng: Rng, world: World, policy: np.ndarray, count: int) -> np.ndarray:
    """Rows of episode, step, state, action, reward and next state."""

    def picks(chances: np.ndarray) -> np.ndarray:
        reach = chances.cumsum(-1)
        return (reach < rng.random((len(reach), 1)) * reach[:, -1:]).sum(-1)

    rows, episode = [], np.arange(count)
    state = picks(np.tile(world.initial, (count, 1)))
    for step in range(world.length):
        action = picks(policy[min(step, len(policy) - 1), state])
        reached = picks(world.moves[state, action])
        reward = world.pay[state, action, reached] + world.noise(rng, state, action)
        rows.append(np.c_[episode, 0 * episode + step, state, action, reward, reached])
        goes_on = ~world.terminal[reached]
        episode, state = episode[goes_on], reached[goes_on]
    rows = np.concatenate(rows)
    return rows[np.argsort(rows[:, 0], kind="stable")]


def _greedy_on(rng: Rng, world: World, rows: np.ndarray) -> np.ndarray:
    """The best policy in the frequencies of the rows so far."""
    state, action, reached = rows[:, [2, 3, 5]].astype(int).T
    counts, paid = np.zeros((2, *world.moves.shape))
    np.add.at(counts, (state, action, reached), 1)
    np.add.at(paid, (state, action, reached), rows[:, 4])
    counts, paid = counts + 1e-6, paid + 1e-6 * rng.normal(rows[:, 4].mean(), 1e-6, paid.shape)
    return world._replace(moves=counts / counts.sum(-1, keepdims=True), pay=paid / counts).best()


def _logger(rng: Rng, world: World, kind: str) -> np.ndarray:
    n_actions = world.moves.shape[1]
    # A logger may be sure of itself and wrong: it then plans for other rewards than the true ones.
    error = np.std((world.moves * world.pay).sum(-1)) * rng.choice([0, 0, 1])
    believed = world._replace(pay=world.pay + error * rng.normal(size=(*world.pay.shape[:2], 1)))
    if kind == "by step":
        rule, share = believed.best(world.horizon or world.length), rng.choice([0.0, 0.05, 0.3])
    else:
        shares = {"good": rng.uniform(0.2, 0.6), "nearly deterministic": rng.uniform(0.01, 0.05)}
        rule, share = believed.best()[:1], shares.get(kind, 1.0)
    # Past the end of its episodes, a discounted logger is taken to start its round again.
    if world.horizon is None and len(rule) > 1:
        rule = np.tile(rule, (1 + 200 // len(rule), 1, 1))
    return (1 - share) * rule + share / n_actions


def case_of(family: str, seed: int, logger: str | None = None, n_steps: int | None = None) -> Case:
    rng = np.random.default_rng([list(FAMILIES).index(family), seed])
    world, logger = _in_other_units(rng, FAMILIES[family](rng)), logger or LOGGERS[seed % 5]
    n_steps, policy = n_steps or int(_log_uniform(rng, 300, 10_000)), _logger(rng, world, logger)
    trial = _episodes(rng, world, policy, 50)
    n_rounds = 5 if logger == "adaptive" else 1
    count, rows, worths = max(50 * n_steps // len(trial) // n_rounds, 2), np.zeros((0, 6)), []
    for number in range(n_rounds):
        if number:
            share = 0.5 / number
            policy = (1 - share) * _greedy_on(rng, world, rows)[:1] + share / policy.shape[-1]
        new = _episodes(rng, world, policy, count) + np.eye(6)[0] * number * count
        rows, worths = np.r_[rows, new], [*worths, world.worth(policy)]
    episode, step, state, action, _, reached = rows.astype(int).T
    ends = world.terminal[reached] if world.marks_ends and world.terminal.any() else None
    n_states, n_actions = world.moves.shape[:2]
    labels = {"state_labels": range(n_states), "action_labels": range(n_actions)}
    data = brl.Transitions(
        state, action, rows[:, 4], reached, ends, episode=episode, step=step, **labels
    )
    others = np.full((1, n_states, n_actions), 1 / n_actions), world.best()
    return Case(world, logger, data, float(np.mean(worths)), *map(world.worth, others))
