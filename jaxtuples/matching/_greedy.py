"""A first grouping for the searches to improve."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtuples._kernels.loops import repeat_while
from jaxtuples._kernels.selection import rough_smallest, winners
from jaxtuples.matching._geometry import FORBIDDEN

_MOST_AT_ONCE = 32


def outermost_first(points: Float[Array, "n p"]) -> Int[Array, " n"]:
    """An order that sweeps inward, so that no outlier is left to take the last partner.

    Working in this order also makes a search independent of the order of the rows.
    """
    return jnp.argsort(-(points**2).sum(1).astype(jnp.float32), dtype=jnp.int32)


def greedy_groups(
    costs_from: Callable[[Int[Array, " few"]], Float[Array, "few n"]], items: int, size: int
) -> Int[Array, " n"]:
    """Each item's leader. The first few free items lead, each claiming the nearest free ones."""
    index, batch = (
        jnp.arange(items, dtype=jnp.int32),
        min(max(items // size // 16, 1), _MOST_AT_ONCE),
    )
    rank = jnp.arange(batch, 0, -1, dtype=jnp.float32)

    def claim(leader: Array, _is_on: object) -> Array:
        free = leader < 0
        earliness, first = lax.top_k(jnp.where(free, items - index, 0).astype(jnp.float32), batch)
        others = rough_smallest(jnp.where(free, costs_from(first), FORBIDDEN), size - 1)
        groups = jnp.vstack([first, others])
        won = winners(jnp.where(earliness > 0, rank, 0), groups, items)
        return leader.at[jnp.where(won, groups, items)].set(first, mode="drop")

    return repeat_while(lambda leader: (leader < 0).any(), claim, jnp.full_like(index, -1))
