import jax
import numpy as np
import pytest
from exact import compilations

from bayes_rl.support import compiling

pytestmark = pytest.mark.stack


@pytest.mark.parametrize("option", [{"xla_cpu_withdrawn": True}, {"xla_cpu_scheduler_type": "OLD"}])
def test_an_option_that_xla_rejects_is_probed_once_and_left_out(option):
    assert compiling.compiled(lambda x: 2 * x, **option)(np.ones(3)).tolist() == [2] * 3
    assert {pair for pair, ok in compiling._is_accepted.items() if not ok} >= option.items()
    with compilations() as compiled:
        assert compiling.compiled(lambda x: 2 * x, **option)(np.ones(4)).tolist() == [2] * 4
    assert len(compiled) <= 1


def test_an_error_that_no_option_causes_is_raised():
    def absent(x):
        return jax.ffi.ffi_call("absent", x)(x)

    with pytest.raises(jax.errors.JaxRuntimeError, match="absent"):
        compiling.compiled(absent)(np.ones(3))
