"""Inference on many contrasts at once."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxtuples._checking.shapes import floating, probability
from jaxtuples._compiling import lenient
from jaxtuples._kernels.distributions import critical_value, two_sided_tail
from jaxtuples._kernels.linear import matmul, safe_divide, safe_sqrt
from jaxtuples._kernels.quadrature import normal_points
from jaxtuples.estimators import Estimate
from jaxtuples.inference._marginal import interval, p_value

_POINTS = 2**15


@lenient
def holm(p_values: Float[ArrayLike, " tests"]) -> Float[Array, " tests"]:
    """Holm's (1979) adjusted p-values, which control the chance of any false rejection.

    Args:
        p_values: A vector with one for each test.

    Returns:
        The adjusted p-values, in the same order.
    """
    ordered, ranks = _ascending(p_values)
    return jnp.minimum(lax.cummax(ordered * np.arange(len(ordered), 0, -1)), 1)[ranks]


@lenient
def benjamini_hochberg(p_values: Float[ArrayLike, " tests"]) -> Float[Array, " tests"]:
    """Benjamini and Hochberg's (1995) adjusted p-values, which control the false discovery rate.

    Args:
        p_values: A vector with one for each test.

    Returns:
        The adjusted p-values, in the same order.
    """
    ordered, ranks = _ascending(p_values)
    scaled = ordered * len(ordered) / np.arange(1, len(ordered) + 1)
    return lax.cummin(scaled, reverse=True)[ranks]


@lenient
def simultaneous_interval(
    fit: Estimate, *, alpha: Float[ArrayLike, ""] = 0.05
) -> tuple[Float[Array, " contrasts"], Float[Array, " contrasts"]]:
    """Max-t intervals, which cover all the contrasts at once.

    They use the quantile of the largest absolute statistic under the estimates' correlation.
    Without a covariance, as with over 256 contrasts, they are Sidak's, which are no shorter.

    Args:
        fit: What an estimator returned.
        alpha: The chance that any of the intervals misses.

    Returns:
        The lower ends and the upper ends, each with one entry for each contrast.
    """
    probability("alpha", alpha)
    each = -jnp.expm1(jnp.log1p(-jnp.asarray(alpha)) / len(fit.estimate))
    if fit.covariance is not None:
        largest = jnp.quantile(_largest_statistics(fit.covariance), 1 - jnp.asarray(alpha))
        each = jnp.clip(two_sided_tail(largest, None), each, alpha)
    return interval(fit, alpha=each)


@lenient
def simultaneous_p_value(fit: Estimate) -> Float[Array, " contrasts"]:
    """Max-t p-values: the least `alpha` at which each `simultaneous_interval` leaves out zero.

    Args:
        fit: What an estimator returned.
    """
    alone = p_value(fit)
    sidak = -jnp.expm1(jnp.log1p(-alone) * len(alone))
    if fit.covariance is None:
        return sidak
    exceeded = _largest_statistics(fit.covariance) >= critical_value(alone, None)[:, None]
    share = exceeded.mean(1, dtype=alone.dtype)
    # The points cannot resolve the far tail, where the bound is nearly exact.
    return jnp.where(share < 16 / _POINTS, sidak, jnp.clip(share, alone, sidak))


def _ascending(p_values: Float[ArrayLike, " tests"]) -> tuple[Array, Array]:
    values = floating(p_values)
    if values.ndim != 1:
        raise ValueError(f"p_values must have shape (tests,), not {values.shape}.")
    order = jnp.argsort(values)
    return values[order], jnp.argsort(order)


def _largest_statistics(covariance: Float[Array, "contrasts contrasts"]) -> Float[Array, " points"]:
    """The largest absolute t statistic under the null, at points that need no key."""
    scale = safe_divide(1, safe_sqrt(jnp.diag(covariance)))
    variances, axes = jnp.linalg.eigh(covariance * scale * scale[:, None])
    root = matmul(axes * safe_sqrt(variances), axes.T)
    points = normal_points(_POINTS, len(root)).astype(root.dtype)
    return jnp.abs(matmul(points, root)).max(1)
