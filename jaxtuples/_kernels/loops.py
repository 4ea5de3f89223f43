"""Loops that cost an accelerator few launches, and its host few waits."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Bool

from jaxtuples._system.platforms import by_platform

State = TypeVar("State")


def repeat_while(
    goes_on: Callable[[State], Bool[Array, ""]],
    step: Callable[[State, Bool[ArrayLike, ""]], State],
    start: State,
    *,
    stride: int = 4,
) -> State:
    """`lax.while_loop`, which an accelerator tests only once in `stride` steps, for a whole batch.

    The host waits for every test, and a batched loop copies its state in every step to hold back
    the members that have ended. Here `step` is told whether its member goes on instead. If not,
    it must change neither that nor anything that the caller reads.
    """

    def one_by_one(start: State) -> State:
        return lax.while_loop(goes_on, lambda state: step(state, np.True_), start)

    def several(state: State) -> State:
        return lax.fori_loop(0, stride, lambda _, state: step(state, goes_on(state)), state)

    def in_strides(start: State) -> State:
        return lax.while_loop(lambda state: _in_any_member(goes_on(state)), several, start)

    return by_platform(start, cpu=one_by_one, default=in_strides)


def short_scan(
    step: Callable[[State, Any], tuple[State, Any]], start: State, length: int
) -> tuple[State, Any]:
    """`lax.scan` over the steps' numbers, of which there is at least one.

    On an accelerator its counter and each output would cost a launch in every step. So there it is
    unrolled, and `step` gets a Python number.
    """

    def unrolled() -> tuple[State, Any]:
        state, outputs = start, []
        for number in range(length):
            state, output = step(state, number)
            outputs.append(output)
        return state, jax.tree.map(lambda *each: jnp.stack(each), *outputs)

    return by_platform(
        cpu=lambda: lax.scan(step, start, jnp.arange(length, dtype=jnp.int32)), default=unrolled
    )


def branch(
    holds: Bool[Array, ""] | bool, then: Callable[[], State], otherwise: Callable[[], State]
) -> State:
    """`lax.cond`, with nothing for the host to wait for where the choice is a Python one."""
    if isinstance(holds, bool):
        return then() if holds else otherwise()
    return lax.cond(holds, then, otherwise)


@custom_vmap
def _in_any_member(holds: Bool[Array, ""]) -> Bool[Array, ""]:
    return holds


@_in_any_member.def_vmap
def _over_the_batch(_size: int, _batched: list[bool], holds: Array) -> tuple[Array, bool]:
    return _in_any_member(holds.any()), False
