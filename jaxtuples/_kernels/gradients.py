"""Keeping one failure's NaN out of a gradient that is summed over many."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

Result = TypeVar("Result")


def guarded(
    function: Callable[[], Result], is_sound: Callable[[Result], Bool[Array, ""]]
) -> Result:
    """`function()`, through which no derivative flows unless its result `is_sound`.

    Masking the result is not enough, since zero times a NaN inside is NaN. So the mask goes on
    whatever the function closes over.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()

    def plain(*inputs: Any) -> Result:
        results = jax.core.eval_jaxpr(traced.jaxpr, inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def derivative(inputs: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Result, Result]:
        sound = is_sound(plain(*jax.lax.stop_gradient(inputs)))
        moving = [i for i, each in enumerate(tangents) if not isinstance(each, SymbolicZero)]

        def of_moving(*values: Any) -> Result:
            changed = dict(zip(moving, values, strict=True))
            return plain(*(changed.get(i, value) for i, value in enumerate(inputs)))

        masked = [jnp.where(sound, tangents[i], 0) for i in moving]
        return jax.jvp(of_moving, [inputs[i] for i in moving], masked)

    with_rule = jax.custom_jvp(plain)
    with_rule.defjvp(derivative, symbolic_zeros=True)
    return with_rule(*traced.consts)
