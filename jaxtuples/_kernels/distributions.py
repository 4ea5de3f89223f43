"""Tails, quantiles and power under the normal and Student t distributions."""

import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float

_NEWTON_STEPS = 8
_CHI_NODES = (-28.0, 6.0, 384)  # In standard deviations of the logarithm, whose left tail is long.
_F_NODES = (-28.0, 28.0, 2**16)  # Likewise.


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


def f_exceeds(statistic: Float[Array, "..."], top: Any, bottom: Any, alpha: float) -> Array:
    """Whether `f_tail` is under `alpha`. Known degrees of freedom spare XLA the beta function."""
    if isinstance(top, jax.Array) or isinstance(bottom, jax.Array):
        return f_tail(statistic, top, bottom) < alpha
    return statistic > _f_critical_value(top, bottom, alpha)


def _f_critical_value(top: float, bottom: float, alpha: float) -> float:
    """To six digits, by the midpoint rule over log F. SciPy's is slow to import."""
    edges = np.linspace(*_F_NODES) * (2 / top + 2 / bottom) ** 0.5
    logs = (edges[:-1] + edges[1:]) / 2
    heights = top / 2 * logs - (top + bottom) / 2 * np.log1p(top / bottom * np.exp(logs))
    below = np.cumsum(np.exp(heights - heights.max()))
    return float(np.exp(np.interp(1 - alpha, below / below[-1], edges[1:])))


@jax.jit
def critical_value(alpha: Float[ArrayLike, ""], df: Float[Array, "..."] | None) -> Array:
    """The value whose two-sided tail is `alpha`."""
    normal = -special.ndtri(jnp.asarray(alpha) / 2)
    if df is None:
        return normal
    from jax.scipy import stats  # Slow to import.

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


def rejection_rate(shift: Any, critical: Any, df: Any | None) -> Any:
    """P(|Z + shift| > critical * W), where `df * W**2` is chi-squared, or W is 1 without `df`.

    This is the noncentral t, by a quadrature over log W that has a gradient in every argument.
    NumPy arrays stay in NumPy, with nothing to compile.
    """
    if any(isinstance(each, jax.Array) for each in (shift, critical, df)):
        xp, ndtr = jnp, special.ndtr
    else:
        from scipy.special import ndtr  # Slow to import.

        xp = np
    if df is None:
        return ndtr(shift - critical) + ndtr(-shift - critical)
    shift, critical = xp.asarray(shift)[..., None], xp.asarray(critical)[..., None]
    degrees: Any = xp.asarray(df)[..., None]
    logs = xp.linspace(*_CHI_NODES) / xp.sqrt(2 * degrees)
    mass = xp.exp(degrees * (logs - xp.expm1(2 * logs) / 2))
    return (mass * rejection_rate(shift, critical * xp.exp(logs), None)).sum(-1) / mass.sum(-1)


def smooth_critical_value(alpha: Float[ArrayLike, ""], df: Float[Array, "..."] | None) -> Array:
    """`critical_value` by inverting `rejection_rate`, so that it has a gradient in `df` too."""
    normal = critical_value(alpha, None)
    if df is None:
        return normal

    def step(_: int, value: Array) -> Array:
        value = lax.stop_gradient(value)  # At the root, the last step alone has the gradient.
        tail, slope = jax.jvp(lambda c: rejection_rate(0.0, c, df), (value,), (value,))
        return value * jnp.exp(jnp.log(alpha / tail) * lax.stop_gradient(tail / slope))

    return lax.fori_loop(0, _NEWTON_STEPS, step, normal + (normal**3 + normal) / (4 * df))
