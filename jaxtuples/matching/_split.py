"""Large samples: halve along principal axes, then pair within small leaves."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import safe_divide
from jaxtuples._kernels.segments import repeatable_sums
from jaxtuples.matching._pairing import search_pairs
from jaxtuples.matching._tree import Tree

_LEAF = 512
_POWER_STEPS = 4


def split_blocks(
    points: Float[Array, "units p"], strata: Int[Array, " units"] | None, size: int
) -> Int[Array, "blocks size"]:
    """Blocks in matched order, in memory that grows linearly."""
    if 2 * size > _LEAF:
        return _halve(points, strata, size).reshape(-1, size)
    leaf = _LEAF // (2 * size) * 2 * size  # Whole pairs of blocks.
    order = _halve(points, strata, leaf)

    def within(units: Array) -> Array:
        own = take(points, units)
        tree = Tree(own - own.mean(0), None if strata is None else strata[units], search_pairs)
        return take(units, tree.blocks(size))

    # The last leaf takes the remainder too, and is then a program of its own.
    regular = max(len(points) // leaf - bool(len(points) % leaf), 0) * leaf
    parts = [lax.map(within, order[:regular].reshape(-1, leaf))] if regular else []
    parts += [within(order[regular:])] if regular < len(points) else []
    return jnp.concatenate([part.reshape(-1, size) for part in parts])


def _halve(
    points: Float[Array, "units p"], strata: Int[Array, " units"] | None, leaf: int
) -> Int[Array, " units"]:
    """An order, stratum by stratum, in which each run of `leaf` units is compact."""
    units, leaves = len(points), max(len(points) // leaf, 1)
    position = jnp.arange(units, dtype=jnp.int32)
    order = position if strata is None else jnp.argsort(strata, dtype=jnp.int32)
    boundaries = 0 if strata is None else jnp.cumsum(jnp.diff(strata[order], prepend=0) != 0)

    def cut(order: Array, part_of_leaf: Array) -> tuple[Array, None]:
        part = take(part_of_leaf, jnp.minimum(position // leaf, leaves - 1))
        along = _principal_scores(take(points, order), part, leaves).astype(jnp.float32)
        return lax.sort((part + boundaries, along, order), num_keys=2)[2], None

    return lax.scan(cut, order, jnp.asarray(_parts(leaves)))[0]


def _parts(leaves: int) -> Int[np.ndarray, "levels leaves"]:
    """For each level, the part that each leaf lies in. Cuts keep leaves 0 and 1 together."""
    edges, levels = [0, leaves], []
    while len(edges) <= leaves:
        levels.append(np.repeat(np.arange(len(edges) - 1), np.diff(edges)))
        spans = itertools.pairwise(edges)
        edges = sorted({*edges, *(low + ((high - low + 1) // 4 * 2 or 1) for low, high in spans)})
    return np.array(levels, np.int32).reshape(-1, leaves)


def _principal_scores(
    points: Float[Array, "units p"], part: Int[Array, " units"], parts: int
) -> Float[Array, " units"]:
    """Each point's place along roughly the longest axis of its part."""

    def totals(values: Array) -> Array:
        return repeatable_sums(values, part, parts, is_sorted=True)

    centred = points - take(safe_divide(totals(points), totals(jnp.ones_like(points))), part)

    def power_step(_: int, axes: Array) -> Array:
        axes = totals(centred * (centred * take(axes, part)).sum(1, keepdims=True))
        return safe_divide(axes, jnp.abs(axes).max(1, keepdims=True))

    # Whitened columns tie in variance; the tilt decides between them, so that rounding does not.
    widest = (totals(centred**2) * (1 - np.arange(points.shape[1]) / 1e3)).argmax(1)
    axes = jax.nn.one_hot(widest, points.shape[1], dtype=points.dtype)
    return (centred * take(lax.fori_loop(0, _POWER_STEPS, power_step, axes), part)).sum(1)
