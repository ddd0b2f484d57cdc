"""The operations that some rule reads, and the parameters that the rules were written for.

A primitive's name does not say what it computes: a parameter may fill in values, round them or
apply a function. So rules ask `operation_of` for the name, and a parameter that is not listed here,
such as one that a later JAX adds, makes them all decline.
"""

from collections.abc import Callable
from typing import Any

from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode, Precision

from bayes_rl.support.jaxprs.digest import is_jaxs

ELEMENTWISE = """abs add add_any and clamp convert_element_type copy digamma div eq erf erf_inv exp
exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not
or pow rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sqrt
square stop_gradient sub tanh xor"""

_INDEXING = "dimension_numbers indices_are_sorted unique_indices mode"
_PARAMETERS = {
    **dict.fromkeys([*ELEMENTWISE.split(), "dynamic_update_slice"], ""),
    "convert_element_type": "new_dtype weak_type",
    "bitcast_convert_type": "new_dtype",
    "integer_pow": "y",
    "round": "rounding_method",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "dynamic_slice": "slice_sizes",
    "pad": "padding_config",
    "reshape": "new_sizes dimensions",
    "slice": "start_indices limit_indices strides",
    "split": "sizes axis",
    "tile": "reps",
    "transpose": "permutation",
    **dict.fromkeys(["rev", "squeeze"], "dimensions"),
    **dict.fromkeys(["stack", "unstack"], "axis"),
    "gather": f"{_INDEXING} slice_sizes fill_value",
    # With an `update_jaxpr`, as from `.at[i].apply(f)`, a plain scatter is no mere move.
    "scatter": f"{_INDEXING} update_consts",
    **dict.fromkeys(
        ["scatter-add", "scatter-sub", "scatter-mul"], f"{_INDEXING} update_consts update_jaxpr"
    ),
    **{f"reduce_{kind}": "axes" for kind in ("sum", "prod", "max", "min", "and", "or")},
    **dict.fromkeys(["cumsum", "cumprod"], "axis reverse"),
    "argmax": "axes index_dtype",
    "reduce_window_sum": "window_dimensions window_strides padding base_dilation window_dilation",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "conv_general_dilated": """dimension_numbers precision preferred_element_type window_strides
        padding lhs_dilation rhs_dilation feature_group_count batch_group_count""",
    "triangular_solve": "left_side lower transpose_a conjugate_a unit_diagonal",
    "custom_linear_solve": "const_lengths jaxprs",
    "jit": """jaxpr name inline keep_unused donated_invars ctx_mesh compiler_options_kvs
        in_shardings out_shardings in_layouts out_layouts""",
    "remat2": "jaxpr prevent_cse differentiated policy",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "call_jaxpr fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros",
    "cond": "branches",
    "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
}
# Any operation may have these, as long as they are None.
_UNSET = {"sharding", "out_sharding", "accuracy", "out_dtype", "update_jaxpr"}
_MODES = GatherScatterMode.CLIP, GatherScatterMode.FILL_OR_DROP, GatherScatterMode.PROMISE_IN_BOUNDS
_IS_KNOWN_VALUE: dict[str, Callable[[Any], bool]] = {
    "mode": lambda mode: mode in _MODES,
    "update_consts": lambda constants: not constants,
    # The other kind of precision names an algorithm, which rounds its operands.
    "precision": lambda p: p is None or (type(p) is tuple and {*map(type, p)} == {Precision}),
}


def operation_of(equation: JaxprEqn) -> str:
    """The primitive's name if it is JAX's own and all its parameters are known, or else ""."""
    name = equation.primitive.name
    if name not in _PARAMETERS or not is_jaxs(equation.primitive):
        return ""
    listed = _PARAMETERS[name].split()

    def is_known(key: str, value: Any) -> bool:
        if key not in listed:
            return key in _UNSET and value is None
        return key not in _IS_KNOWN_VALUE or _IS_KNOWN_VALUE[key](value)

    return name if all(is_known(*parameter) for parameter in equation.params.items()) else ""


def fills(equation: JaxprEqn) -> bool:
    """Whether it gives its `fill_value`, and no element of its input, for an index out of range."""
    is_gather = operation_of(equation) == "gather"
    return is_gather and equation.params["mode"] == GatherScatterMode.FILL_OR_DROP
