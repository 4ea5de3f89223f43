"""Sums by segment that come out the same in every run."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import safe_divide
from jaxtuples._system.platforms import by_platform

_SPARE_BITS = 8  # Beyond a float's own, for the many small values beside a large one.


def repeatable_sums(
    values: Float[Array, "n p"], segment: Int[Array, " n"], count: int, *, is_sorted: bool = False
) -> Float[Array, "count p"]:
    """`segment_sum` of finite values, for sums on whose last bit a choice may hang.

    A CPU adds in the order of the rows. A GPU adds in any order, so there the values are cut into
    integer digits, whose sums are exact. No gradient flows through those.
    """
    layout = {"segment_ids": segment, "num_segments": count, "indices_are_sorted": is_sorted}
    total = functools.partial(jax.ops.segment_sum, **layout)

    def in_digits(values: Array) -> Array:
        bits = min(30 - len(values).bit_length(), 23)
        largest = jax.ops.segment_max(jnp.abs(values), **layout).clip(min=0)
        rest, sums = safe_divide(values, take(largest, segment)), []
        for _ in range(0, jnp.finfo(values.dtype).nmant + _SPARE_BITS, bits):
            digits = jnp.round(rest * 2**bits)
            rest = rest * 2**bits - digits
            sums.append(total(digits.astype(jnp.int32)).astype(values.dtype))
        whole = functools.reduce(lambda later, digit: digit + later / 2**bits, reversed(sums))
        return largest * (whole / 2**bits)

    return by_platform(values, cpu=total, default=in_digits)
