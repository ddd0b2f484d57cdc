"""Running a user's NumPyro function, and explaining the ways that can fail."""

import re
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
import numpyro

from bayes_rl.support.errors import PriorError

_LIBRARIES = tuple(str(Path(file).parent) for file in (jax.__file__, numpyro.__file__))
# NumPyro's handlers are global, so only one thread at a time may run such a function.
one_at_a_time = threading.RLock()


@contextmanager
def explaining_errors(what: str) -> Iterator[None]:
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        # JAX names the arguments of a step that the value came from, by their paths.
        fields = dict.fromkeys(re.findall(r"given\[[02]\]\[(.+?)\](?:[., ]|$)", str(error)))
        value = f"a value that depends on {' and '.join(fields)}" if fields else "a JAX value"
        advice = "with `if`, `and` or `or`. Use jnp.where(condition, a, b)."
        raise PriorError(f"{what}{_where(error)} tests {value} {advice}") from error
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.ConcretizationTypeError,
    ) as error:
        raise PriorError(f"{what}{_where(error)} {_USE_JAX}") from error
    except PriorError:
        raise
    except Exception as error:
        # Assigning into a NumPy array hides JAX's error behind one of NumPy's.
        hidden = isinstance(error.__cause__ or error.__context__, jax.errors.JAXTypeError)
        reason = (
            _USE_JAX
            if hidden
            else f"failed: {error}"
            if isinstance(error, ValueError)
            else f"failed: {error!r}"
        )
        raise PriorError(f"{what}{_where(error)} {reason}") from error


_USE_JAX = (
    "hands a JAX value to NumPy or plain Python. Use jax.numpy for whatever depends on a sampled "
    "value, a state or an action: jnp.exp(x), jnp.asarray(table)[i], array = array.at[i].set(x)."
)


def _where(error: BaseException) -> str:
    """The deepest line of the user's own code on the way to `error`."""
    package = str(Path(__file__).parents[1])
    own = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((*_LIBRARIES, package))
        and "site-packages" not in frame.filename
        and not frame.filename.endswith("contextlib.py")
    ]
    if not own:
        return ""
    line = f" (`{own[-1].line:.80}`)" if own[-1].line else ""
    return f", at line {own[-1].lineno} of {Path(own[-1].filename).name}{line},"
