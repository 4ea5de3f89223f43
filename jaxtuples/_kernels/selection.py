"""Nearly largest entries, for searches that check what they are handed.

XLA's CPU argmax and top-k are scalar loops. Writing each entry's index over the last bits of its
float32 value turns them into a plain maximum, which is vectorised. Entries that agree in their
remaining bits count as tied. Values must be finite.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Float32, Int

from jaxtuples._kernels.loops import short_scan

_NUDGE = 1e-35  # Zero with an index on it is a denormal, which a CPU flushes.


def rough_argmax(values: Float[Array, "rows columns"]) -> Int[Array, " rows"]:
    """The index of a largest entry in each row."""
    length = values.shape[1]
    return unpack(pack(values, jnp.arange(length, dtype=jnp.int32), length).max(1), length)


def rough_smallest(values: Float[Array, "rows columns"], count: int) -> Int[Array, "count rows"]:
    """The indices of the `count` smallest entries in each row. Rows break ties differently."""
    rows, length = values.shape
    salt = jnp.arange(rows, dtype=jnp.int32)
    packed = pack(values, jnp.arange(length, dtype=jnp.int32) ^ salt[:, None], length)
    return unpack(smallest(packed, count), length) ^ salt


def smallest(packed: Float32[Array, "rows columns"], count: int) -> Float32[Array, "count rows"]:
    """Each row's `count` smallest distinct values, in order."""

    def next_smallest(last: Array, _: object) -> tuple[Array, Array]:
        least = jnp.where(packed > last[:, None], packed, jnp.inf).min(1)
        return least, least

    return short_scan(next_smallest, jnp.full(len(packed), -jnp.inf, jnp.float32), count)[1]


def winners(
    gains: Float[Array, " moves"], claims: Int[Array, "claims moves"], resources: int
) -> Bool[Array, " moves"]:
    """The moves that gain, and gain more than every other move with a claim in common."""
    bids = pack(gains, jnp.arange(len(gains), dtype=jnp.int32), len(gains))
    bids = jnp.where(gains > 0, bids, 0)
    highest = jnp.zeros(resources, bids.dtype).at[claims].max(bids)
    return (gains > 0) & (highest[claims] == bids).all(0)


def pack(values: Float[Array, "..."], index: Int[Array, "..."], length: int) -> Array:
    """Values as float32, with an index below `length` in their last bits."""
    values = values.astype(jnp.float32) + _NUDGE
    return (values.view(jnp.int32) & ~_mask(length) | index).view(jnp.float32)


def unpack(packed: Float32[Array, "..."], length: int) -> Int[Array, "..."]:
    """The index that `pack` wrote."""
    return packed.view(jnp.int32) & _mask(length)


def _mask(length: int) -> int:
    return 2 ** (length - 1).bit_length() - 1
