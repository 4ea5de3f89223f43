"""Small inverses without LAPACK, whose threads would compete with those of `simulate`."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def sweep_inverse(matrices: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Of positive definite matrices, by the sweep operator."""
    index = jnp.arange(matrices.shape[-1])

    def sweep(rest: Array, pivot: Array) -> tuple[Array, None]:
        row = lax.dynamic_index_in_dim(rest, pivot, -2, keepdims=False)
        scale = 1 / lax.dynamic_index_in_dim(row, pivot, -1)
        row = jnp.where(index == pivot, -1, row)
        is_other = (index[:, None] != pivot) & (index != pivot)
        return jnp.where(is_other, rest, 0) - row[..., None] * (row * scale)[..., None, :], None

    return -lax.scan(sweep, matrices, index)[0]
