"""Random draws that tracing has turned into constants."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxtuples._checking.shapes import is_traced
from jaxtuples._compiling import Reading, digest_of_program

_SAMPLERS = {"random_bits", "random_gamma", "threefry2x32", "rng_bit_generator"}
_SEEDING = {"default_rng", "Generator", "Random", "RandomState", "rvs", "seed"}


def refuse_frozen_draws(
    part: Any,
    call: Callable[..., Any],
    inputs: Callable[[int], Sequence[Any]],
    units: int,
    *,
    remedy: str,
    may_be_fixed: bool = False,
) -> None:
    """Refuse the user's `part` if `call(units, *inputs(units))` would draw the same every time.

    A generator that moves on shows in two traces that differ. A fixed key or seed is refused where
    its draws grow with the units, and are therefore no coefficients, unless they `may_be_fixed`.
    """
    if not (reading := Reading(part)).code:
        return

    def trace(units: int) -> core.ClosedJaxpr:
        return jax.make_jaxpr(lambda *given: call(units, *given))(*inputs(units))

    def fixed(program: core.ClosedJaxpr) -> int:
        drawn = sum(_fixed_bits(program.jaxpr, [True] * len(program.jaxpr.invars)))
        seeds = bool(reading.names & _SEEDING)
        return drawn + seeds * sum(np.size(each) for each in program.consts if _is_unsorted(each))

    def grows(count: int) -> bool:
        try:
            return fixed(trace(2 * units)) > count
        except (TypeError, ValueError):  # Its shapes are for this many units only.
            return count >= units

    first = trace(units)
    for function in reading.jitted:  # It would only repeat its first trace.
        function.clear_cache()
    if digest_of_program(first) != digest_of_program(trace(units)):
        cause = "draws from NumPy's or Python's generator, or keeps some other state"
    elif not may_be_fixed and (count := fixed(first)) and grows(count):
        cause = "draws for its units from a fixed key or seed"
    else:
        return
    name = getattr(getattr(part, "function", None), "__name__", type(part).__name__)
    raise ValueError(
        f"{name} {cause}. JAX runs it only once, to compile it, so every replication would get "
        f"the same draw. {remedy}"
    )


def _fixed_bits(program: core.Jaxpr, varies: Sequence[bool]) -> Iterator[int]:
    """The size of each draw whose key owes nothing to the last inputs that vary."""
    varying = {
        name for name, is_on in zip(program.invars[::-1], varies[::-1], strict=False) if is_on
    }
    for step in program.eqns:
        inputs = [isinstance(atom, core.Var) and atom in varying for atom in step.invars]
        if step.primitive.name in _SAMPLERS and not inputs[0]:
            yield math.prod(getattr(step.outvars[-1].aval, "shape", ()))
        # A loop's test takes other inputs than its body, and draws nothing.
        inner = {name: value for name, value in step.params.items() if name != "cond_jaxpr"}
        for each in core.jaxprs_in_params(inner):
            yield from _fixed_bits(each, inputs)
        varying.update(step.outvars if any(inputs) else ())


def _is_unsorted(constant: Any) -> bool:
    """A count or a trend made with NumPy is no draw."""
    if is_traced(constant) or jnp.issubdtype(constant.dtype, jax.dtypes.extended):
        return False
    return bool((np.diff(np.ravel(np.asarray(constant, float))) < 0).any())
