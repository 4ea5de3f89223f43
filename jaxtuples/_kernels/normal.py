"""Standard normal draws by the Box-Muller transform.

XLA's CPU code for the inverse error function, which `jax.random.normal` uses, costs more than the
random bits do, and its sine is not vectorised. This takes under half the time, and in float32
reaches further into the tails: 6.6 standard deviations against 5.4.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, DTypeLike, Float, PRNGKeyArray, UInt32

from jaxtuples._kernels.fusion import unfused
from jaxtuples._kernels.threefry import fast, word_pairs

_TAYLOR_TERMS = 7  # Exact to float32's rounding within a quarter turn.


@functools.partial(jax.jit, static_argnames=("shape", "dtype"))
def normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike = float) -> Array:
    """Independent standard normals."""
    if math.prod(shape) >= 2**32:
        raise ValueError(f"A sample of shape {shape} has 2**32 values or more. Use fewer units.")
    if jax.dtypes.canonicalize_dtype(dtype) != jnp.float32:
        return unfused(lambda key: jax.random.normal(fast(key), shape, dtype), key)
    count = math.prod(shape)
    # One complex result, because XLA would hash the key once for each of two real ones.
    pairs = unfused(lambda key: box_muller(*word_pairs(key, -(-count // 2))), key)
    if shape and shape[0] % 2 == 0:  # Then a slice of either half copies nothing.
        pairs = pairs.reshape(shape[0] // 2, *shape[1:])
        return jnp.concatenate([pairs.real, pairs.imag])
    return jnp.concatenate([pairs.real, pairs.imag])[:count].reshape(shape)


def box_muller(first: UInt32[Array, " n"], second: UInt32[Array, " n"]) -> Complex[Array, " n"]:
    """Two independent normals from each two random words, as real and imaginary parts."""
    radius = jnp.sqrt(-2 * jnp.log(_uniform(first, 31)))
    angle = (_uniform(second, 23) - 0.5) * math.pi  # Half the circle; a spare bit picks which.
    sine, cosine = angle * _alternating_series(angle**2, 1), _alternating_series(angle**2, 0)
    return lax.complex(radius * sine, jnp.where(second & 1, -radius, radius) * cosine)


def _uniform(words: UInt32[Array, " n"], bits: int) -> Float[Array, " n"]:
    """The leading bits as the midpoint of a cell of the unit interval."""
    return ((words >> (32 - bits)).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-bits


def _alternating_series(square: Float[Array, " n"], offset: int) -> Float[Array, " n"]:
    terms = [(-1) ** k / math.factorial(2 * k + offset) for k in reversed(range(_TAYLOR_TERMS))]
    return jnp.asarray(functools.reduce(lambda total, term: total * square + term, terms))
