"""Matching by sorts alone: cut into strips along one axis, and each strip along the next.

The cuts make cells about as wide as they are long. They depend on the values, but each step is one
sort of all the units by strip and place, so no shape does. Logarithms and running sums are taken in
integers, so that no compiler's rounding can move a cut.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float32, Int

from jaxtuples._kernels.fusion import unfused
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.sorting import argsort
from jaxtuples.matching._axes import Axes

_TOP = 2**31 - 2**7  # The largest float32 that is an int32.
_LOG_OF_TWO, _BIAS = 2**15, 127
_ROUND_UP_FROM = 0.1  # A strip too many costs less than one too few.
_STRETCH = 1.2  # Fewer, wider strips keep neighbouring blocks closer, at no cost within blocks.


@jax.jit(static_argnames="size")
def strip_blocks(
    axes: Axes, strata: Int[Array, " units"] | None, size: int
) -> Int[Array, "blocks size"]:
    """Blocks in matched order: every other strip is reversed, to start where the last one ends."""
    count, units = axes.places.shape
    order, starts = jnp.arange(units, dtype=jnp.int32), jnp.zeros(units // size, bool)
    if strata is not None:
        strata = take(strata, axes.rows)
        order = argsort(strata)
        strata = take(strata, order[::size])
        starts = strata != jnp.roll(strata, 1)

    def step(state: tuple[Array, Array], axis: tuple[Array, ...]) -> tuple[tuple, None]:
        (order, starts), (places, is_last, *later) = state, axis
        order = take(order, argsort(unfused(_keys, unfused(take, places, order), starts)))

        def cut() -> Array:
            return _cut(unfused(take, places, order[size // 2 :: size]), starts, *later)

        return (order, lax.cond(is_last, lambda: starts, cut)), None

    each = axes.places, jnp.arange(count) == count - 1, *_later_axes(axes, len(starts))
    (order, _), _ = lax.scan(step, (order, starts.at[0].set(True)), each)
    return take(axes.rows, order).reshape(-1, size)


def _later_axes(axes: Axes, blocks: int) -> tuple[Int[Array, " axes"], Int[Array, " axes"]]:
    """How many axes follow each, and the `_log` of their volume in units of its own length.

    Those that are narrower than a cell do not count, since they will not be cut.
    """
    logs = _log(_STRETCH * axes.extents)
    shares = lax.cumsum(jnp.sort(logs, descending=True)) - _log(jnp.float32(blocks))
    counts = logs >= lax.div(shares, jnp.arange(1, len(logs) + 1, dtype=jnp.int32)).max()
    own = jnp.stack([counts, counts * logs])
    later, log_volumes = lax.cumsum(own, 1, reverse=True) - own
    return later, log_volumes - later * _log(axes.lengths)


def _keys(places: Float32[Array, " units"], starts: Bool[Array, " blocks"]) -> Int[Array, " units"]:
    """Each unit's strip, and in the bits that are left its place, backwards in odd strips."""
    strip = jnp.cumsum(starts, dtype=jnp.int32)[:, None] - 1
    bits = 32 - lax.clz(strip[-1])
    levels = (places * _TOP).astype(jnp.int32).reshape(len(starts), -1)
    return (strip << 31 - bits | jnp.where(strip & 1, _TOP - levels, levels) >> bits).ravel()


def _cut(
    places: Float32[Array, " blocks"],
    starts: Bool[Array, " blocks"],
    later: Int[Array, ""],
    log_volume: Int[Array, ""],
) -> Bool[Array, " blocks"]:
    """The blocks that start a strip, once the present strips are cut along this axis.

    Where blocks lie `gap` apart, a strip of width `w` holds `w / gap` of them. They share the
    volume of the `later` axes, so their cells are cubes if `w**(later + 1) = gap * volume`.
    """
    gaps = unfused(lambda at, new: jnp.where(new, 0, abs(at - jnp.roll(at, 1))), places, starts)
    widths = unfused(_root, _log(gaps) + log_volume, later + 1)
    # A gap of half the strips' width on either side, as between two levels of a factor, is a cut.
    starts |= 2 * gaps > jnp.maximum(jnp.roll(widths, 1), jnp.roll(widths, -1))
    one_strip = 2 ** (30 - len(gaps).bit_length())
    steps = jnp.where(starts, 0, jnp.minimum(gaps / widths, 1) * one_strip).astype(jnp.int32)
    passed, total = unfused(_running_and_whole_sums, steps, starts)
    strips = jnp.maximum((total + int((1 - _ROUND_UP_FROM) * one_strip)) // one_strip, 1)
    share = passed.astype(jnp.float32) / jnp.maximum(total, 1).astype(jnp.float32)
    strip = jnp.minimum((share * strips).astype(jnp.int32), strips - 1)
    return starts | (strip != jnp.roll(strip, 1))


def _running_and_whole_sums(
    steps: Int[Array, " blocks"], starts: Bool[Array, " blocks"]
) -> tuple[Int[Array, " blocks"], Int[Array, " blocks"]]:
    """Within each strip, of steps that are not negative, and are 0 where it starts."""
    running = lax.cumsum(steps)
    first = lax.cummax(jnp.where(starts, running, 0))
    last = lax.cummin(jnp.where(jnp.roll(starts, -1), running, _TOP), reverse=True)
    return running - first, last - first


def _log(values: Float32[Array, "..."]) -> Int[Array, "..."]:
    """A float's bits are its logarithm, interpolated between powers of two. Zero counts as tiny."""
    return (values.view(jnp.int32) >> 8) - _BIAS * _LOG_OF_TWO


def _root(log: Int[Array, "..."], degree: Int[Array, ""]) -> Float32[Array, "..."]:
    """The positive, finite number whose power `degree` has this `_log`."""
    bits = (lax.div(log, degree) + _BIAS * _LOG_OF_TWO).clip(_LOG_OF_TWO, 2 * _BIAS * _LOG_OF_TWO)
    return (bits << 8).view(jnp.float32)
