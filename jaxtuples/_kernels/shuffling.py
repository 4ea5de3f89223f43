"""Uniform random permutations."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxtuples._kernels.fusion import unfused
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.sorting import argsort
from jaxtuples._kernels.threefry import fast, split

_LONGEST_LISTED = 4  # One word picks among 4! orders with a relative bias under 1e-8.
_LONGEST_COUNTED = 32


@functools.partial(jax.jit, static_argnames="length")
def permutation(key: PRNGKeyArray, length: int) -> Int[Array, " length"]:
    """A random order of `length` items."""
    # Tied sort keys keep their order. As in `jax.random.permutation`, sort often enough that
    # there are length**3 distinct keys.
    rounds = max(1, math.ceil(3 * math.log2(length) / 32))
    order, *later = jax.vmap(argsort)(jax.random.bits(fast(key), (rounds, length), jnp.uint32))
    for shuffle in later:
        order = take(order, shuffle)
    return order


@functools.partial(jax.jit, static_argnames=("count", "length"))
def permutations(key: PRNGKeyArray, count: int, length: int) -> Int[Array, "count length"]:
    """`count` independent random orders of `length` items."""
    if length <= _LONGEST_LISTED:
        shifts = 2 * np.arange(length, dtype=np.int32)  # An order is one word, two bits an item.
        orders = np.array(list(itertools.permutations(range(length))), np.int32) << shifts
        choice = jax.random.bits(fast(key), (count,), jnp.uint32) % len(orders)
        chosen = unfused(take, orders.sum(1, dtype=np.int32), choice.astype(jnp.int32))
        return chosen[:, None] >> shifts & 3
    if length <= _LONGEST_COUNTED:
        draws = jax.random.bits(fast(key), (length, count), jnp.uint32)
        earlier = np.tri(length, k=-1, dtype=bool).T[:, :, None]
        precedes = jnp.where(earlier, draws[:, None] <= draws, draws[:, None] < draws)
        return precedes.sum(0, dtype=jnp.int32).T
    return jax.vmap(lambda key: permutation(key, length))(split(key, count))


def shuffle_rows(key: PRNGKeyArray, rows: Int[Array, "count length"]) -> Int[Array, "count length"]:
    """Each row in its own random order."""
    return jax.vmap(take)(rows, permutations(key, *rows.shape))
