"""Checks of an MDP with features that need its values, made on a few simulated steps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_rl.core.generative.fields import Fields
from bayes_rl.core.generative.freezing import freeze_mdp
from bayes_rl.core.generative.frozen import FrozenMDP
from bayes_rl.core.generative.mdp import GenerativeMDP
from bayes_rl.core.rewards.affine import family_of
from bayes_rl.core.rewards.distributions import mean_of, validity
from bayes_rl.core.steps import Steps
from bayes_rl.support.compiling import computed_once
from bayes_rl.support.errors import PriorError
from bayes_rl.support.generator import as_key, key_bits
from bayes_rl.support.jaxprs.digest import look_alike
from bayes_rl.support.jaxprs.program import trace
from bayes_rl.support.phrases import first_few

_STEPS = 64


def known_mdp(mdp: GenerativeMDP) -> FrozenMDP:
    """`mdp` frozen and checked."""
    # Two calls may well draw the same small number, so there are several.
    traces = (trace(lambda: freeze_mdp(mdp)) for _ in range(4))
    first, *others = ([program, each.step.code.jaxpr] for program, each in traces)
    if not all(look_alike(first, other) for other in others):
        raise PriorError(
            "step computes something different each time it is called. Take all its randomness "
            "from numpyro.sample, not from numpy.random or random."
        )
    frozen = computed_once(lambda: freeze_mdp(mdp))
    checked_steps(jax.tree.map(lambda leaf: leaf[None], frozen))
    return frozen


def checked_steps(mdps: FrozenMDP, *, needs_all: bool = True) -> Steps:
    """First steps `[step]` of the first sound one of a stack of MDPs."""

    def examine(mdp: FrozenMDP) -> tuple[Steps, dict[str, Array]]:
        def rules(step: Steps) -> dict[str, Array]:
            at = mdp.at(
                step.state, step.action, mdp.outcomes(step.next_state, step.reward, step.terminated)
            )
            found = {f"'{n}' must be finite": jnp.isfinite(x).all() for n, x in at.computed.items()}
            for name, distribution in at.sites.items():
                found |= validity(f"site '{name}'", family_of(distribution))
            if "reward" in at.sites:
                found["mean of 'reward' must be finite"] = jnp.isfinite(mean_of(at.sites["reward"]))
            return found

        steps = mdp.random_steps(as_key(key_bits(0)), max(_STEPS, mdp.n_actions), length=1)
        return steps, jax.vmap(rules)(steps)

    steps, verdicts = computed_once(lambda each: jax.lax.map(examine, each), mdps)
    is_sound = np.all([np.ones(steps.action.shape), *verdicts.values()], axis=(0, 2))
    if is_sound.all() or (is_sound.any() and not needs_all):
        return jax.tree.map(lambda column: column[is_sound.argmax()], steps)
    draw = is_sound.argmin()
    # A parameter that is out of range is the cause of whatever else is not finite.
    rule = min(
        (r for r, holds in verdicts.items() if not holds[draw].all()), key=lambda r: "site" not in r
    )
    at = draw, verdicts[rule][draw].argmin()
    raise PriorError(
        f"In step, the {rule}. It is not for action {steps.action[at]} in the start state "
        f"{described(mdps.fields, steps.state[at])}."
    )


def described(fields: Fields, state: Any) -> str:
    entries = [
        f"{name}={value:.6g}" for name, value in zip(fields.number_names, state, strict=True)
    ]
    return f"({first_few(entries, 8).replace(chr(39), '')})"
