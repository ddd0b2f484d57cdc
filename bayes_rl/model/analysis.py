"""`analyse`: the model of a prior, shared by all priors that compute the same thing."""

import threading
from collections import OrderedDict

from bayes_rl.model.analysed import Model
from bayes_rl.model.generative.analysed import GenerativeModel
from bayes_rl.model.populations.levels import Levels
from bayes_rl.support.arguments import one_of
from bayes_rl.support.errors import PriorError, warn
from bayes_rl.support.jaxprs.digest import digest_of, look_alike
from bayes_rl.support.runtime import in_float64
from bayes_rl.tracing.execution import Prior, check_is_prior
from bayes_rl.tracing.outline import Outline, outline_of
from bayes_rl.tracing.simulation import Simulator
from bayes_rl.tracing.traced_prior import TracedPrior

METHODS = ("auto", "nuts", "mh")
_CACHED_MODELS = 16
_models: OrderedDict[tuple[str | None, str], Model] = OrderedDict()
_lock = threading.RLock()


@in_float64
def analyse(prior: Prior, method: str = "auto") -> Model:
    """The model of a prior. Priors that compute the same thing share one, and its compiled code."""
    one_of("method", method, METHODS)
    check_is_prior(prior)
    model = _model_of(prior, method)
    if model.unpaid_reward is not None:
        warn(model.unpaid_reward, UserWarning)
    return model


def _model_of(prior: Prior, method: str) -> Model:
    outline = outline_of(prior)
    if (model := _known_by(outline, method)) is not None:
        return model
    traced = TracedPrior(prior, outline)
    key = digest_of(traced.contents), method
    with _lock:
        model = _models.pop(key, None)
        if model is None or not _draws_alike(model, prior):
            model = _new_model(prior, outline, traced, method)
        if key[0] is not None:
            _models[key] = model
        if len(_models) > _CACHED_MODELS:
            _models.popitem(last=False)
    return model


def _known_by(outline: Outline, method: str) -> Model | None:
    with _lock:
        for key, model in _models.items():
            if outline.digest is not None and (model.outline, key[1]) == (outline.digest, method):
                _models.move_to_end(key)
                return model
    return None


def _new_model(prior: Prior, outline: Outline, traced: TracedPrior, method: str) -> Model:
    again = outline_of(prior)
    if not look_alike(traced.contents, TracedPrior(prior, again).contents):
        # Noise from outside NumPyro would be frozen into the model, and never inferred.
        raise PriorError(
            "The prior computes something different each time it is called. Take all its "
            "randomness from numpyro.sample, not from numpy.random or random; draw any "
            "fixed random table outside it."
        )
    kind = Model if traced.fields is None else GenerativeModel
    model = kind(prior, traced, method, again.digest if again.digest == outline.digest else None)
    if not traced.unit_sites.isdisjoint(traced.sites):
        model.levels = Levels(prior, model, method)
    return model


def _draws_alike(model: Model, prior: Prior) -> bool:
    """A user's own distribution may have the density of another, and yet be drawn otherwise."""
    if model.simulator is None or all(s.is_numpyros for s in model.prior.sites.values()):
        return True
    digest = digest_of(Simulator(prior, model.prior, model.simulator.names).contents)
    return digest is not None and digest == digest_of(model.simulator.contents)
