"""The nearest items to a few of them, sought tile by tile so that the work follows the count."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float32, Int

from jaxtuples._kernels.fusion import unfused
from jaxtuples._kernels.selection import pack
from jaxtuples._system.platforms import by_platform
from jaxtuples.matching._geometry import FORBIDDEN
from jaxtuples.matching._items import Columns, Items, between, cut

TILE = 64


def nearest_by_residue(
    window: Items,
    own: Int[Array, " rows"],
    allowed: Bool[Array, " n"],
    tiles: tuple[Int[Array, ""], Int[Array, ""]],
) -> Float32[Array, "rows tile"]:
    """The least cost from each of `own` to the `allowed` others, for each index modulo `TILE`.

    Each cost has that item's index packed into it. The range of `tiles` holds all the allowed.
    """
    length = len(allowed)
    rows = window.at(own).columns().reshape(-1, 1)

    def run(start: Array | int, count: int) -> tuple[Columns, Array, Array]:
        index = start + jnp.arange(count, dtype=jnp.int32)
        return window.run(start, count).columns().reshape(1, -1), cut(allowed, start, count), index

    def costs(columns: Columns, allowed: Array, index: Array) -> Array:
        is_open = allowed & (index != own[:, None])
        packed = pack(jnp.where(is_open, between(rows, columns), FORBIDDEN), index, length)
        return packed.view(jnp.int32)  # Positive floats are in the order of their bits.

    def visit(tile: Array, least: Array) -> Array:
        # Fused with the slices or with the minimum, the costs would not be vectorised.
        found = unfused(costs, *unfused(lambda tile: run(tile * TILE, TILE), tile))
        return jnp.minimum(least, found)

    def tile_by_tile() -> Array:
        start = jnp.full((len(own), TILE), jnp.inf, jnp.float32).view(jnp.int32)
        return lax.fori_loop(*tiles, visit, start)

    return by_platform(
        cpu=tile_by_tile, default=lambda: costs(*run(0, length)).reshape(len(own), -1, TILE).min(1)
    ).view(jnp.float32)
