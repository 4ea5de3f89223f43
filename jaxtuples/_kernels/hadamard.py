"""The Walsh-Hadamard transform."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

_BITS_PER_PASS = 6


def walsh_hadamard(values: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """Entry `e` is the sum over `d` of `values[d]`, negated once for each bit of `e` not in `d`.

    Several butterfly stages are taken at once as a small dense product: that costs more
    arithmetic than single stages, and far fewer trips through memory.
    """
    bits = values.shape[-1].bit_length() - 1
    passes = -(-bits // _BITS_PER_PASS)
    result = values
    for done in range(passes):
        signs = _sign_matrix((bits + done) // passes).astype(values.dtype)
        # Transform the last bits and move them first; all passes together leave the batch last.
        result = jnp.inner(signs, result.reshape(-1, len(signs)), precision=lax.Precision.HIGHEST)
    return result.reshape(values.shape[-1], -1).T.reshape(values.shape)


def inverse_walsh_hadamard(effects: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """The values whose transform is `effects`."""
    # The transpose of the transform is the transform with both of its indices complemented.
    return walsh_hadamard(effects[..., ::-1])[..., ::-1] / effects.shape[-1]


def _sign_matrix(bits: int) -> Float[np.ndarray, "n n"]:
    return functools.reduce(np.kron, [np.array([[1.0, 1.0], [-1.0, 1.0]])] * bits)
