"""Problems with a known MDP, and logs from them, for judging advice."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from scipy import stats

import bayes_rl as brl


class Problem(NamedTuple):
    transitions: np.ndarray  # [S, A, S]
    rewards: np.ndarray  # [S, A, S], the means
    initial: np.ndarray
    terminal: np.ndarray
    discount: float
    longest_episode: int
    noise: float = 0.0
    logger: Any = None  # [S, A]

    def worth(self, policy: np.ndarray) -> float:
        """Of actions or their probabilities, by linear algebra that owes nothing to the library."""
        weights = np.eye(self.transitions.shape[1])[policy] if policy.ndim == 1 else policy
        weights = weights * ~self.terminal[:, None]
        chain = np.einsum("sa,san->sn", weights, self.transitions)
        paid = np.einsum("sa,san,san->s", weights, self.transitions, self.rewards)
        return float(
            self.initial @ np.linalg.solve(np.eye(len(paid)) - self.discount * chain, paid)
        )

    def best_policy(self) -> np.ndarray:
        rewards = np.einsum("san,san->sa", self.transitions, self.rewards)
        mdp = brl.MDP(self.transitions, rewards * ~self.terminal[:, None], terminal=self.terminal)
        return brl.solve(mdp, discount=self.discount).policy

    def logged_by_best(self, random_share: float) -> "Problem":
        n_actions = self.transitions.shape[1]
        best = np.eye(n_actions)[self.best_policy()]
        return self._replace(logger=(1 - random_share) * best + random_share / n_actions)

    def log(
        self, seed: int, steps: int | None = None, episodes: int | None = None
    ) -> brl.Transitions:
        """Whole episodes, one after another; with `steps`, the last is cut short."""
        rng, rows = np.random.default_rng(seed), []
        choices, moves = self.logger.cumsum(-1), self.transitions.cumsum(-1)
        while len(rows) < steps if steps else episodes:
            state, episodes = (
                rng.choice(len(self.initial), p=self.initial),
                episodes and episodes - 1,
            )
            for step in range(self.longest_episode):
                action = choices[state].searchsorted(rng.random() * choices[state, -1])
                row = moves[state, action]
                reached = row.searchsorted(rng.random() * row[-1])
                reward = self.rewards[state, action, reached] + self.noise * rng.standard_normal()
                rows.append((state, action, reward, reached, self.terminal[reached], step == 0))
                if self.terminal[state := reached]:
                    break
        *columns, first = zip(*rows[:steps], strict=True)
        n_states, n_actions = self.logger.shape
        return brl.Transitions(
            *columns, first=first, state_labels=range(n_states), action_labels=range(n_actions)
        )


def _of_mdp(mdp: brl.MDP, discount: float, longest_episode: int, noise: float = 0.0) -> Problem:
    rows = getattr(mdp.transitions, "to_dense", lambda: mdp.transitions)()
    rewards = np.asarray(mdp.rewards)
    rewards = np.broadcast_to(rewards.reshape(*rows.shape[:2], -1), rows.shape)
    return Problem(rows, rewards, mdp.initial, mdp.terminal, discount, longest_episode, noise)


@functools.cache
def gym(name: str, discount: float, random_share: float, **options: Any) -> Problem:
    env: Any = gymnasium.make(name, **options).unwrapped
    shape = env.observation_space.n, env.action_space.n, env.observation_space.n
    rows, paid, terminal = np.zeros(shape), np.zeros(shape), np.zeros(shape[0], bool)
    for state, action in np.ndindex(shape[:2]):
        for chance, reached, reward, has_ended in env.P[state][action]:
            rows[state, action, reached] += chance
            paid[state, action, reached] += chance * reward
            terminal[reached] |= has_ended
    rewards = paid / np.where(rows > 0, rows, 1)
    problem = Problem(rows, rewards, env.initial_state_distrib, terminal, discount, 200)
    return problem.logged_by_best(random_share)


def random_mdp(seed: int, n_states: int = 40, n_actions: int = 4, n_successors: int = 3) -> Problem:
    rng, shape = np.random.default_rng([1, seed]), (n_states, n_actions, n_states)
    rows, successors = np.zeros(shape), rng.random(shape).argsort(-1)[..., :n_successors]
    np.put_along_axis(rows, successors, rng.dirichlet(np.ones(n_successors), shape[:2]), -1)
    mdp = brl.MDP(rows, rng.standard_normal(shape[:2]), initial=np.full(n_states, 1 / n_states))
    return _of_mdp(mdp, 0.9, 50, noise=1.0).logged_by_best(0.6)


@functools.cache
def sepsis() -> Problem:
    import icu_sepsis  # noqa: F401 - importing it registers the environment

    env: Any = gymnasium.make("Sepsis/ICU-Sepsis-v2").unwrapped
    tables, clinicians = env.dynamics, np.array(env.expert_policy, float)
    terminal = np.arange(len(clinicians)) >= 713
    clinicians[terminal] = 1 / clinicians.shape[1]
    rows, rewards = tables["tx_mat"], tables["r_mat"]
    return Problem(rows, rewards, tables["d_0"], terminal, 0.9999, 500, logger=clinicians)


Trial = tuple[Problem, brl.Transitions]


def _one_step(seed: int, base: np.ndarray, chance: np.ndarray, prize: Any, steps: int) -> Trial:
    """Each pair pays `base`, and with some `chance` a `prize` too. Actions are logged at random."""
    n_segments, n_actions = chance.shape
    shape = n_segments + 2, n_actions, n_segments + 2
    rows, rewards = np.zeros(shape), np.zeros(shape)
    rows[:-2, :, -1], rewards[:-2, :, -2], rewards[:-2, :, -1] = chance, base, base + prize
    rows[..., -2] = 1 - rows[..., -1]
    terminal = np.arange(n_segments + 2) >= n_segments
    logger = np.full(shape[:2], 1 / n_actions)
    problem = Problem(rows, rewards, ~terminal / n_segments, terminal, 0.9, 1, logger=logger)
    data = problem.log(seed, steps=steps)
    data.next_state[:] = n_segments  # a real log has no state for a prize, only its reward
    return problem, data


def clicks(seed: int, n_segments: int = 30, n_items: int = 8) -> Trial:
    """A sale, which is rare, pays the item's price."""
    rng = np.random.default_rng([2, seed])
    logit = rng.normal(-3, 0.5, n_items) + rng.normal(0, 0.5, (n_segments, 1))
    chance = 1 / (1 + np.exp(-logit - rng.normal(0, 0.5, logit.shape)))
    return _one_step(seed, 0 * chance, chance, rng.choice([1, 2, 5], n_items), 4000)


def one_exception(seed: int) -> Trial:
    """A treatment helps in 29 segments, and harms in one."""
    chance = np.tile([0.4, 0.6], (30, 1))
    chance[0] = 0.7, 0.1
    return _one_step(seed, 0 * chance, chance, 1.0, 1200)


def rare_costs(seed: int) -> Trial:
    """Skipping a service saves a little, and risks a breakdown."""
    risk = np.linspace(0.002, 0.05, 10)[:, None] * [1, 0.4, 0.05]
    return _one_step(seed, 0 * risk - [0, 1, 2], risk, -100.0, 1500)


def big_customers(seed: int) -> Trial:
    """One segment in twenty spends fifty times as much as the others."""
    chance = np.random.default_rng([3, seed]).uniform(0.2, 0.6, (20, 3))
    return _one_step(seed, 0 * chance, chance, np.r_[50.0, np.ones(19)][:, None], 600)


def no_effect(seed: int) -> Trial:
    """A trial in two stages, in which no treatment matters. Recovery pays 1."""
    rows, rewards = np.zeros((2, 7, 2, 7))
    rows[0, 0, 1:3] = rows[0, 1, 3:5] = 0.4, 0.6
    rows[1:5, :, 6], rewards[..., 6] = np.array([0.7, 0.3, 0.7, 0.3])[:, None], 1
    rows[1:, :, 5] = 1 - rows[1:, :, 6]
    states = np.arange(7)
    logger = np.full((7, 2), 0.5)
    problem = Problem(rows, rewards, 1.0 * (states == 0), states >= 5, 0.99, 2, logger=logger)
    data = problem.log(seed, episodes=200)
    data.next_state[data.terminated] = 5
    return problem, data


@functools.cache
def inventory(is_noise_normal: bool = False) -> Problem:
    """A shelf for 12, orders in pairs and Poisson demand. The logger reorders below 4."""
    stock, order, demand = np.indices((13, 5, 30))
    shelf, chance = np.minimum(stock + 2 * order, 12), stats.poisson.pmf(demand, 3)
    left = np.maximum(shelf - demand, 0)
    profit = 5 * (shelf - left) - 4 * order - 3 * (order > 0) - 0.3 * left
    rows, rewards = np.zeros((2, 13, 5, 13))
    np.add.at(rows, (stock, order, left), chance)
    rewards[stock, order, left] = profit
    if is_noise_normal:
        rewards[:] = (rows * rewards).sum(-1, keepdims=True)
    rule = 0.85 * np.eye(5)[np.where(np.arange(13) < 4, 3, 0)] + 0.15 / 5
    never, noise = np.zeros(13, bool), 6.0 * is_noise_normal
    return Problem(rows, rewards, np.eye(13)[4], never, 0.95, 50, noise, rule)


def _by_steps(problem: Callable[[int], Problem], steps: int) -> Callable[[int], Trial]:
    return lambda seed: ((made := problem(seed)), made.log(seed, steps=steps))


REFERENCE: dict[str, Callable[[int], Trial]] = {
    "FrozenLake8x8": _by_steps(lambda _: gym("FrozenLake8x8-v1", 0.99, 0.5), 3000),
    "Taxi": _by_steps(lambda _: gym("Taxi-v4", 0.99, 0.6), 20_000),
    "Random MDPs": _by_steps(random_mdp, 1000),
    "Sepsis, 5,000": lambda seed: (sepsis(), sepsis().log(seed, episodes=5000)),
    "Sepsis, 25,000": lambda seed: (sepsis(), sepsis().log(seed, episodes=25_000)),
}
OTHERS: dict[str, Callable[[int], Trial]] = {
    "Slippery cliff": _by_steps(
        lambda _: gym("CliffWalking-v1", 0.95, 0.5, is_slippery=True), 3000
    ),
    "Rainy taxi": _by_steps(lambda _: gym("Taxi-v4", 0.95, 0.4, is_rainy=True), 10_000),
    "RiverSwim": _by_steps(
        lambda _: _of_mdp(brl.envs.river_swim(), 0.95, 40).logged_by_best(0.6), 300
    ),
    "Chain": _by_steps(lambda _: _of_mdp(brl.envs.chain(), 0.95, 100).logged_by_best(1.0), 200),
    "Thin random MDPs": _by_steps(lambda seed: random_mdp(seed, 100, 6, 10), 800),
    "Inventory, 400": _by_steps(lambda _: inventory(), 400),
    "Inventory, 4,000": _by_steps(lambda _: inventory(), 4000),
    "Inventory, normal noise": _by_steps(lambda _: inventory(True), 2000),
    "Clicks": clicks,
    "One exception": one_exception,
    "Rare costs": rare_costs,
    "Big customers": big_customers,
    "No effect": no_effect,
}
