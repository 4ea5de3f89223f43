"""Short lists of each item's near neighbours."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float32, Int

from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.selection import smallest, unpack
from jaxtuples._system.platforms import by_platform
from jaxtuples.matching._geometry import FORBIDDEN
from jaxtuples.matching._items import Items, between_few, cut, paste, runs
from jaxtuples.matching._regions import regions
from jaxtuples.matching._tiles import TILE, nearest_by_residue

_NEIGHBOURS, _TILTS = 8, 4
_ROWS_A_LAUNCH = 6 * TILE  # On an accelerator. More would take much of its working memory.


class Neighbours(NamedTuple):
    """Each item's neighbours, and what they cost. An unfilled place costs `FORBIDDEN`."""

    items: Int[Array, "n neighbours"]
    costs: Float32[Array, "n neighbours"]


def neighbours(
    items: Items, listed: Bool[Array, " n"], count: Int[Array, ""], window: int
) -> Neighbours:
    """For the first `count` items, nearly the nearest of the others that may be `listed`.

    More than a `window` of items are searched window by window, in several different orders.
    """
    if len(listed) == window:
        return _in_window(items, listed, count)

    def search(tilt: Array, found: Neighbours) -> Neighbours:
        order = regions(items, count, tilt)

        def visit(number: Array, found: Neighbours) -> Neighbours:
            own = cut(order, number * window, window)
            left = jnp.minimum(count - number * window, window)
            new = _in_window(items.at(own), take(listed, own), left)
            old = Neighbours(take(found.items, own), take(found.costs, own))
            best = _merge(old, Neighbours(take(own, new.items), new.costs))
            return Neighbours(
                found.items.at[own].set(best.items), found.costs.at[own].set(best.costs)
            )

        return lax.fori_loop(0, runs(count, window), visit, found)

    return lax.fori_loop(0, jnp.where(count > window, _TILTS, 1), search, _empty(len(listed)))


def _in_window(window: Items, listed: Bool[Array, " n"], count: Int[Array, ""]) -> Neighbours:
    length, tiles = len(listed), runs(count, TILE)

    def nearest(own: Int[Array, " rows"]) -> Neighbours:
        # One survivor from each residue of the index leaves few to select from.
        best = nearest_by_residue(window, own, listed, (jnp.int32(0), tiles))
        rough = smallest(best, _NEIGHBOURS).T
        which, is_filled = unpack(rough, length), (rough < FORBIDDEN / 2) & (own < count)[:, None]
        costs = between_few(window, own[:, None], which)
        return Neighbours(which, jnp.where(is_filled, costs, FORBIDDEN))

    def in_runs(rows: int) -> Neighbours:
        def fill(number: Array, found: Neighbours) -> Neighbours:
            start = jnp.minimum(number * rows, length - rows)
            new = nearest(start + jnp.arange(rows, dtype=jnp.int32))
            return jax.tree.map(lambda whole, part: paste(whole, part, start), found, new)

        return lax.fori_loop(0, runs(count, rows), fill, _empty(length))

    many = min(_ROWS_A_LAUNCH, length) if window.is_narrow else TILE
    return by_platform(cpu=lambda: in_runs(TILE), default=lambda: in_runs(many))


def _merge(old: Neighbours, new: Neighbours) -> Neighbours:
    """The nearest of both lists, each once."""
    known = jnp.where(old.costs < FORBIDDEN / 2, old.items, -1)
    is_known = (new.items[:, :, None] == known[:, None]).any(2)
    costs = jnp.hstack([old.costs, jnp.where(is_known, FORBIDDEN, new.costs)])
    savings, kept = lax.top_k(-costs, _NEIGHBOURS)
    return Neighbours(jnp.take_along_axis(jnp.hstack([old.items, new.items]), kept, 1), -savings)


def _empty(length: int) -> Neighbours:
    shape = length, _NEIGHBOURS
    return Neighbours(jnp.zeros(shape, jnp.int32), jnp.full(shape, FORBIDDEN, jnp.float32))
