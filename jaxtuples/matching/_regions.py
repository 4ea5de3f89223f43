"""Orders in which runs of items are compact, for samples too large to compare all with all."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.segments import repeatable_sums
from jaxtuples.matching._items import Items

_LEAF = 128


def regions(items: Items, count: Int[Array, ""], tilt: Int[Array, ""]) -> Int[Array, " n"]:
    """An order of the first `count` items, stratum by stratum. Each `tilt` cuts differently.

    Each part is cut at its mean, along the widest of a few directions, so only one sort is needed.
    """
    capacity, width = items.points.shape
    index = jnp.arange(capacity, dtype=jnp.int32)
    depth = (capacity // _LEAF).bit_length()

    # Sums and differences of two columns, in rounds: an orthogonal map up to scale.
    def turn(step: Array, points: Array) -> Array:
        first = step % width
        second = (first + 1 + (tilt + step // width) % max(width - 1, 1)) % width
        a, b = points[first], points[second]
        return points.at[second].set((a - 2 * b) * 0.4472136).at[first].set((2 * a + b) * 0.4472136)

    points = lax.fori_loop(0, tilt * width + tilt // 2, turn, items.points.T).T
    weight = (index < count).astype(jnp.float32)[:, None]

    def halve(_: int, part: Array) -> Array:
        def totals(values: Array) -> Array:
            return repeatable_sums(values * weight, part, 2**depth)

        means = totals(points) / jnp.maximum(totals(jnp.ones_like(weight)), 1)
        centred = points - take(means, part)
        widest = (totals(jnp.abs(centred)) * (1 - np.arange(width, dtype="f4") / 1e3)).argmax(1)
        side = take(centred.ravel(), index * width + take(widest.astype(jnp.int32), part)) > 0
        return 2 * part + (side ^ (part & 1))

    part = lax.fori_loop(0, depth, halve, jnp.zeros_like(index))
    keys = [part] if items.strata is None else [items.strata, part]
    keys[0] = jnp.where(index < count, keys[0], jnp.iinfo(jnp.int32).max)
    return lax.sort((*keys, index), num_keys=len(keys))[-1]
