"""Gathers and scatters for indices known to be in range, without the cost of checking."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, Shaped


def take(values: Shaped[ArrayLike, "n ..."], index: Int[ArrayLike, "..."]) -> Shaped[Array, "..."]:
    """`values[index]`."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def place(values: Shaped[ArrayLike, " n"], permutation: Int[Array, " n"]) -> Shaped[Array, " n"]:
    """The array whose entry `permutation[i]` is `values[i]`."""
    return (
        jnp.zeros_like(values)
        .at[permutation]
        .set(values, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)
    )
