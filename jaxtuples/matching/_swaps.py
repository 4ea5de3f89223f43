"""Swapping units between blocks while that lowers the within-block sum of squares."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.loops import repeat_while
from jaxtuples._kernels.selection import rough_argmax, winners
from jaxtuples.matching._geometry import FORBIDDEN, sum_over_columns

_MOST_SWEEPS = 24
_ROUNDING = 2.0**-12


def swap_units(
    points: Float[Array, "units p"],
    strata: Int[Array, " units"] | None,
    blocks: Int[Array, "blocks size"],
    sweeps: int = _MOST_SWEEPS,
) -> Int[Array, "blocks size"]:
    """Each block in turn offers each of its units for the best one elsewhere in its stratum."""
    count, size = blocks.shape
    own = jnp.arange(count, dtype=jnp.int32)

    def saving(offered: Array, home: Array, unit: Array, away: Array) -> Array:
        step = offered[:, None] - unit
        # Shrinking the last term keeps rounding from passing for a gain.
        return step * (away - home[:, None] + step * ((1 - _ROUNDING) / size))

    def offer(state: tuple[Array, Array, Array], is_on: ArrayLike) -> tuple[Array, Array, Array]:
        units, turn, last_swap = state
        placed, offers = take(points, units), own * size + turn % size
        centres = placed.reshape(count, size, -1).mean(1)
        allowed = own[:, None] != jnp.repeat(own, size)
        if strata is not None:
            stratum = take(strata, units)
            allowed &= take(stratum, offers)[:, None] == stratum
        gains = sum_over_columns(
            saving,
            jnp.where(allowed, 0, -FORBIDDEN).astype(points.dtype),
            take(placed, offers),
            centres,
            placed,
            jnp.repeat(centres, size, 0),
        )
        wanted = rough_argmax(gains)
        swaps = winners(gains[own, wanted], jnp.stack([own, wanted // size]), count) & is_on
        ends = jnp.stack([offers, wanted])
        units = units.at[jnp.where(swaps, ends, units.size)].set(units[ends[::-1]], mode="drop")
        return units, turn + 1, jnp.where(swaps.any(), turn + 1, last_swap)

    units, _, _ = repeat_while(
        lambda state: (state[1] < state[2] + size) & (state[1] < sweeps * size),
        offer,
        (blocks.ravel(), jnp.int32(0), jnp.int32(0)),
    )
    return units.reshape(count, size)
