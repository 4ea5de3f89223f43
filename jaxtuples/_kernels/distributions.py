"""Tails and quantiles of the normal and Student t distributions."""

import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special, stats
from jaxtyping import Array, ArrayLike, Float

_NEWTON_STEPS = 8


@jax.jit
def two_sided_tail(statistic: Float[Array, "..."], df: Float[Array, "..."] | None) -> Array:
    """P(|T| > |statistic|), for a normal where `df` is None."""
    if df is None:
        return special.erfc(jnp.abs(statistic) / 2**0.5)
    ratio = statistic**2 / df
    exact = special.betainc(df / 2, 0.5, 1 / (1 + ratio))
    near_centre = 1 - special.betainc(0.5, df / 2, ratio / (1 + ratio))
    # The beta function loses digits as df grows, where Hill's (1970) normalisation gains them.
    square = jnp.minimum((df - 0.5) * jnp.log1p(ratio), 1e4)
    normal = jnp.sqrt(square) * (1 + (square + 3) / (48 * (df - 0.5) ** 2))
    large = df > (50 if jnp.finfo(statistic.dtype).bits < 64 else 2000)
    small_df = jnp.where(jnp.abs(statistic) < 1, near_centre, exact)
    return jnp.where(large, two_sided_tail(normal, None), small_df)


@jax.jit
def f_tail(statistic: Float[Array, "..."], top: Float[ArrayLike, ""], bottom: Array) -> Array:
    """P(F > statistic), with these degrees of freedom."""
    top, bottom = lax.stop_gradient((top, bottom))
    return special.betainc(bottom / 2, top / 2, bottom / (bottom + top * statistic))


@jax.jit
def critical_value(alpha: Float[ArrayLike, ""], df: Float[Array, "..."] | None) -> Array:
    """The value whose two-sided tail is `alpha`."""
    normal = -special.ndtri(jnp.asarray(alpha) / 2)
    if df is None:
        return normal
    df = lax.stop_gradient(df)

    def step(_: int, value: Array) -> Array:  # On log scales the tail is nearly a straight line.
        tail = two_sided_tail(value, df)
        return value * jnp.exp(jnp.log(tail / alpha) * tail / (2 * value * stats.t.pdf(value, df)))

    start = (normal + (normal**3 + normal) / (4 * df)).astype(df.dtype)
    return lax.fori_loop(0, _NEWTON_STEPS, step, start)


def known_critical_value(alpha: Any, df: Any) -> Any:
    """`critical_value` for NumPy arrays, with nothing to compile."""
    if df is None:
        return -np.vectorize(statistics.NormalDist().inv_cdf)(np.asarray(alpha, float) / 2)
    from scipy.special import stdtrit  # Slow to import.

    return -stdtrit(df, np.asarray(alpha, float) / 2)
