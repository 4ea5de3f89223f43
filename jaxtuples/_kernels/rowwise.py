"""Proving, from its trace, that a function takes each row of its arrays alone.

Such a function may be given the rows in any order, or a few at a time.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

_ROWS = 10_007  # A prime that no other axis is likely to have, so that a shape shows the rows.
_CALLS = {"closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "jit"}
# None of these can move a row or mix it with others, and still have an axis of all the rows.
_KEEP_ROWS = """
    abs acos acosh add and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil
    clamp clz concatenate convert_element_type copy cos cosh digamma div dot_general dynamic_slice
    eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p log2
    logistic lt max min mul ne neg not or polynomial population_count pow reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh transpose unstack xor
""".split()  # noqa: SIM905


def is_rowwise(function: Callable[..., Any], *like: Any) -> bool:
    """For arrays shaped `like` these, with any number of rows. False where it cannot be shown."""

    def resized(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((_ROWS, *leaf.shape[1:]), leaf.dtype)

    try:
        program = jax.make_jaxpr(lambda *arrays: function(*arrays))(*jax.tree.map(resized, like))
    except (TypeError, ValueError, IndexError, AssertionError):  # It is for some other number.
        return False
    return _keeps_rows(program.jaxpr)


def _keeps_rows(program: core.Jaxpr) -> bool:
    has_own_rows = any(map(_has_rows, program.constvars))
    return not (has_own_rows or program.effects) and all(map(_step_keeps_rows, program.eqns))


def _step_keeps_rows(step: core.JaxprEqn) -> bool:
    if not any(map(_has_rows, [*step.invars, *step.outvars])):
        return True
    is_literal = any(isinstance(atom, core.Literal) and _has_rows(atom) for atom in step.invars)
    if is_literal or any(_shape(result).count(_ROWS) != 1 for result in step.outvars):
        return False
    match step.primitive.name:
        case name if name in _CALLS:
            return all(map(_keeps_rows, core.jaxprs_in_params(step.params)))
        case "iota":
            return _shape(step.outvars[0])[step.params["dimension"]] != _ROWS
        case "broadcast_in_dim":
            return True
        case _ if not any(map(_has_rows, step.invars)):  # It makes rows of something else.
            return False
        case "reshape":
            shapes = _shape(step.invars[0]), _shape(step.outvars[0])
            before = {math.prod(s[: s.index(_ROWS)]) for s in shapes}
            return len(before) == 1 and step.params["dimensions"] is None
        case "gather":
            table, axes = _shape(step.invars[0]), step.params["dimension_numbers"]
            return _ROWS not in table or (
                _ROWS in step.params["slice_sizes"]
                or table.index(_ROWS) in axes.operand_batching_dims
            )
        case name:
            return name in _KEEP_ROWS


def _shape(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def _has_rows(atom: Any) -> bool:
    return _ROWS in _shape(atom)
