"""JAX's default random bits, value for value, in one pass through memory.

On a CPU, JAX runs the Threefry hash as a loop that writes every word out ten times. Written as
one expression it is about four times as fast, and compiles sooner.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl, threefry_prng_impl
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxtuples._kernels.fusion import unfused

# Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def fast(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key for `jax.random`'s samplers that gives the same values as `key`."""
    if not _is_default(key):
        return key
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=_UNROLLED)


def word_pairs(key: PRNGKeyArray, count: int) -> tuple[UInt32[Array, " n"], UInt32[Array, " n"]]:
    """Two arrays of random words. Each hash gives two, which JAX would fold into one."""
    if _is_default(key):
        return _hash(jax.random.key_data(key), _counters((count,)))
    first, second = jax.random.bits(key, (2, count), jnp.uint32)
    return first, second


def fold_in(key: PRNGKeyArray, number: UInt32[Array, ""]) -> PRNGKeyArray:
    """`jax.random.fold_in`."""
    return _derive(key, number) if _is_default(key) else jax.random.fold_in(key, number)


def split(key: PRNGKeyArray, count: int = 2) -> PRNGKeyArray:
    """`jax.random.split`."""
    return _derive(key, _counters((count,))) if _is_default(key) else jax.random.split(key, count)


@jax.jit
def _derive(key: PRNGKeyArray, counters: UInt32[Array, "..."]) -> PRNGKeyArray:
    data = _derived_words(jax.random.key_data(key), counters)
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def _derived_words(
    key: UInt32[Array, "2"], counters: UInt32[Array, "..."]
) -> UInt32[Array, "... 2"]:
    def both(key: Array, counters: Array) -> Array:
        return jnp.where(np.array([True, False]), *_hash(key, counters[..., None]))

    return unfused(both, key, counters)


def _is_default(key: PRNGKeyArray) -> bool:
    is_partitionable = jax.threefry_partitionable.value
    return jax.random.key_impl(key) == "threefry2x32" and is_partitionable


def _counters(shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


@jax.jit  # Traced and lowered once for each shape.
def _hash(key: UInt32[Array, "2"], counters: UInt32[Array, "..."]) -> tuple[Array, Array]:
    schedule = (key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(_PARITY))
    high, low = key[0], key[1] + counters
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            high = high + low
            low = (low << rotation | low >> (32 - rotation)) ^ high
        high, low = high + schedule[group % 3], low + (schedule[(group + 1) % 3] + group)
    return high, low


def _words(key: UInt32[Array, "2"], width: int, shape: tuple[int, ...]) -> Array:
    high, low = _hash(key, _counters(shape))
    if width == 64:
        return high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64)
    return (high ^ low).astype(f"uint{width}")


def _random_bits(key: UInt32[Array, "2"], width: int, shape: tuple[int, ...]) -> Array:
    if math.prod(shape) >= 2**32:  # The counter would need its second word.
        return threefry_prng_impl.random_bits(key, width, shape)
    return unfused(functools.partial(_words, width=width, shape=shape), key)


_UNROLLED = define_prng_impl(
    key_shape=threefry_prng_impl.key_shape,
    seed=threefry_prng_impl.seed,
    split=lambda key, shape: _derived_words(key, _counters(shape)),
    fold_in=threefry_prng_impl.fold_in,
    random_bits=_random_bits,
    name="unrolled_threefry2x32",
    tag="ufry",
)
