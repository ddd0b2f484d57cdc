"""The regressions that the estimator needs: of outcomes, and of the logger's actions."""

import functools
import itertools
import warnings
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayes_rl.priors.design import Design

_LINEAR = 4.0  # how much larger a linear term is expected to be than a bend or a product
_KNOTS = np.linspace(-2, 2, 9)
_FEW_COLUMNS = 15  # with more, splines have two knots and there are no products
_PENALTIES, _BALANCING_PENALTY = np.logspace(-5, 6, 34), 30.0
_MOST_ROWS = 100_000  # that scikit-learn is given


class Points:
    """States, each at a step of its episode, with what regressions need of them."""

    def __init__(self, design: Design, state: Any, step: Any, logger: Any = None) -> None:
        self.design, self.state, self.logger = design, state, logger
        # Rounded, so that a feature's units do not decide which way a tie falls.
        self.standard = design.standard(state).round(9)
        self.step = np.broadcast_to(step, len(self.standard))
        self.plain = np.column_stack([self.standard, np.log1p(self.step)])

    @functools.cached_property
    def basis(self) -> np.ndarray:
        """Linear splines of each column, and the products of pairs of columns."""
        z = self.standard
        numbers = z[:, [not label for _, label in self.design.columns]]
        is_small, bounded = z.shape[1] <= _FEW_COLUMNS, z.clip(-3, 3)
        first, second = np.triu_indices(z.shape[1] * is_small, 1)
        bends = [np.abs(numbers - knot) for knot in (_KNOTS if is_small else (-1, 1))]
        return np.column_stack([_LINEAR * z, *bends, bounded[:, first] * bounded[:, second] / 2])

    @functools.cached_property
    def chances(self) -> np.ndarray:
        """`[point, A]`: the logger's, as estimated."""
        return self.logger.chances(self)


class Ridge:
    """Ridge regression with a free intercept, and the penalty of highest marginal likelihood."""

    def __init__(self, basis: np.ndarray) -> None:
        self._centre = basis.sum(0) / max(len(basis), 1)
        values, self._vectors = np.linalg.eigh((centred := basis - self._centre).T @ centred)
        self._values, self._rotated = np.maximum(values, 0), centred @ self._vectors

    def fit(self, targets: np.ndarray) -> np.ndarray:
        """Coefficients `[1 + column, k]`, for targets `[row, k]`."""
        mean, shrunk = targets.mean(0), self._values + _PENALTIES[:, None]
        scores, total = self._rotated.T @ (targets - mean), ((targets - mean) ** 2).sum()
        left = np.maximum(total - (1 / shrunk) @ (scores**2).sum(1), 1e-12 * total + 1e-300)
        cost = (len(targets) - 1) * np.log(left) + np.log(shrunk / _PENALTIES[:, None]).sum(1)
        best = cost.argmin() if len(targets) > 3 else -1
        slopes = self._vectors @ (scores / shrunk[best, :, None])
        return np.vstack([mean - self._centre @ slopes, slopes])

    def balancing(self, basis: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Small weights for its own rows, whose totals of the basis are about those given."""
        wanted = weights @ (basis - self._centre) @ self._vectors
        even = weights.sum() / max(len(self._rotated), 1)
        return even + self._rotated @ (wanted / (self._values + _BALANCING_PENALTY))


def predicted(basis: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return coefficients[0] + basis @ coefficients[1:]


class Propensity:
    """The logger's chance of each action. It mixes a constant, two logistic regressions and
    boosted trees, with the weights that best predict held-out actions (stacking).

    Attributes:
        held_out: for each of `points`, the chances by the fits that left out each row's fold.
    """

    def __init__(
        self, points: list[Points], action: np.ndarray, n_actions: int, fold: np.ndarray
    ) -> None:
        self._n_actions, inputs = n_actions, [_inputs(each) for each in points]
        found = np.zeros((len(points), 4, len(action), n_actions))
        # Threads cost small fits more than they save.
        with threadpool_limits(1, "openmp"):
            for out in fold == np.unique(fold)[:, None]:
                models = _classifiers(inputs[0], action, ~out | out.all())
                for each, chances in zip(inputs, found, strict=True):
                    chances[:, out] = self._predicted(models, [x[out] for x in each])
            self._models = _classifiers(inputs[0], action, fold >= 0)
        taken, self._weights = found[0][:, np.arange(len(action)), action] + 1e-6, np.full(4, 0.25)
        for _ in range(300):  # EM
            self._weights *= (taken / (self._weights @ taken)).mean(1)
        self.held_out = np.tensordot(found, self._weights, (1, 0))

    def chances(self, points: Points) -> np.ndarray:
        return np.tensordot(self._weights, self._predicted(self._models, _inputs(points)), 1)

    def _predicted(self, models: list[Any], inputs: list[np.ndarray]) -> np.ndarray:
        chances = np.zeros((4, len(inputs[0]), self._n_actions))
        for model, x, each in zip(models, inputs, chances, strict=True):
            each[:, model.classes_] = model.predict_proba(x)
        return chances


def _inputs(points: Points) -> list[np.ndarray]:
    plain = points.plain
    # Scaling sets the penalty, whose keyword differs between versions of scikit-learn.
    return [plain, plain, 0.3**0.5 * np.column_stack([points.basis, _LINEAR * plain[:, -1]]), plain]


def _boosting(kind: str, among: np.ndarray) -> tuple[np.ndarray, Any]:
    """Rows to fit to, and boosted trees that suit so many."""
    from sklearn import ensemble

    rows = np.random.default_rng(0).permutation(np.flatnonzero(among))[:_MOST_ROWS]
    size = {"max_iter": int(max(len(rows) ** 0.5, 25)), "max_depth": 3, "min_samples_leaf": 10}
    pace = {"learning_rate": 0.3, "l2_regularization": 1.0, "early_stopping": False}
    return rows, getattr(ensemble, f"HistGradientBoosting{kind}")(**size, **pace, random_state=0)


def adjusted(
    points: list[Points], outcomes: list[np.ndarray], fold: np.ndarray
) -> list[np.ndarray]:
    """Each basis, with the propensity scores, and held-out prognostic scores by boosted trees.
    They carry the sharp edges that splines miss, which would otherwise be left to confound.
    """
    scores = np.zeros((len(points), len(fold), len(outcomes)))
    with threadpool_limits(1, "openmp"):
        for out, (i, y) in itertools.product(fold == np.unique(fold)[:, None], enumerate(outcomes)):
            rows, trees = _boosting("Regressor", ~out)
            trees.fit(points[0].plain[rows], ((y - y.mean()) / (y.std() or 1))[rows].round(9))
            scores[:, out, i] = [trees.predict(at.plain[out]) for at in points]
    each = zip(points, scores, strict=True)
    return [np.hstack([at.basis, 8 * at.chances, 30 * score]) for at, score in each]


def _classifiers(inputs: list[np.ndarray], action: np.ndarray, among: np.ndarray) -> list[Any]:
    from sklearn.dummy import DummyClassifier  # scikit-learn takes a second to import
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    rows, trees = _boosting("Classifier", among)
    models = [DummyClassifier(), LogisticRegression(), LogisticRegression(), trees]
    if np.ptp(action[rows]) == 0:
        models = models[:1] * 4
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # held-out actions judge each fit
        return [model.fit(x[rows], action[rows]) for model, x in zip(models, inputs, strict=True)]
