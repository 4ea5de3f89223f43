"""Quantiles of a large population without sorting it, which on a CPU costs thirty times more."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxtuples._kernels.linear import long_sums
from jaxtuples.estimators import Potential


def selected(arms: Potential, level: Float[ArrayLike, ""]) -> Float[Array, " arms"]:
    """Each arm's least outcome with that share of the weight at or below it, found bit by bit."""
    y = arms.outcomes
    weights = jnp.ones_like(y) if arms.weights is None else lax.stop_gradient(arms.weights)
    bits = jnp.finfo(y.dtype).bits
    word = jnp.dtype(f"uint{bits}").type
    raw, sign = lax.bitcast_convert_type(lax.stop_gradient(y), word), word(1 << bits - 1)
    keys = jnp.where(raw >= sign, ~raw, raw | sign)  # In the order of the outcomes.
    wanted = lax.stop_gradient(level * long_sums(weights))

    def narrow(step: Array, least: Array) -> Array:
        trial = least | sign >> step.astype(word)
        below = long_sums(jnp.where(keys < trial[:, None], weights, 0))
        return jnp.where(below < wanted, trial, least)

    least = lax.fori_loop(0, bits, narrow, jnp.zeros(len(y), word))
    found = jnp.take_along_axis(y, (keys == least[:, None]).argmax(1)[:, None], 1)[:, 0]
    return jnp.where(jnp.isnan(y).any(1) | (wanted <= 0), jnp.nan, found)
