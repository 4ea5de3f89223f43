"""Gathers and scatters for indices known to be in range, without the cost of checking."""

import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Int, Shaped


def take(values: Shaped[ArrayLike, "n ..."], index: Int[ArrayLike, "..."]) -> Shaped[Array, "..."]:
    """`values[index]`."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def place(values: Int[ArrayLike, " n"], positions: Int[Array, " n"]) -> Int[Array, " n"]:
    """The array whose entry `positions[i]` is `values[i]`."""
    length = len(positions)

    @custom_vmap
    def scatter(values: Array, positions: Array) -> Array:
        entries = jnp.zeros(length, values.dtype).at[positions]
        return entries.set(
            values, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
        )

    @scatter.def_vmap
    def as_one(size: int, _: list[bool], values: Array, positions: Array) -> tuple[Array, bool]:
        """XLA would write out a second index for every entry of a batch."""
        starts = length * jnp.arange(size, dtype=positions.dtype)[:, None]
        values, positions = jnp.broadcast_arrays(
            jnp.atleast_2d(values), starts + jnp.atleast_2d(positions)
        )
        return place(values.ravel(), positions.ravel()).reshape(size, length), True

    return scatter(jnp.asarray(values), positions)
