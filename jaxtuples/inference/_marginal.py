"""Intervals and p-values, one contrast at a time."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxtuples._checking.shapes import probability
from jaxtuples._compiling import lenient
from jaxtuples._kernels.distributions import critical_value, two_sided_tail
from jaxtuples.estimators import Estimate


@lenient
def interval(
    fit: Estimate, *, alpha: Float[ArrayLike, ""] = 0.05
) -> tuple[Float[Array, "... contrasts"], Float[Array, "... contrasts"]]:
    """A confidence interval for each contrast on its own.

    Args:
        fit: What an estimator returned.
        alpha: The chance that an interval misses, so 0.05 gives 95% intervals.

    Returns:
        The lower ends and the upper ends, each with one entry for each contrast.
    """
    half = margin(fit, alpha)
    return fit.estimate - half, fit.estimate + half


@lenient
def p_value(fit: Estimate, *, null: Float[ArrayLike, "..."] = 0.0) -> Float[Array, "... contrasts"]:
    """The p-value of each contrast on its own.

    Args:
        fit: What an estimator returned.
        null: The value that is tested, either one for all the contrasts or one for each.
    """
    return two_sided_tail(studentize(fit.estimate - null, std_error_of(fit)), fit.df)


def margin(fit: Estimate, alpha: Float[ArrayLike, ""]) -> Float[Array, "... contrasts"]:
    """Half the length of each interval."""
    probability("alpha", alpha)
    std_error = std_error_of(fit)
    return critical_value(alpha, fit.df).astype(std_error.dtype) * std_error


def std_error_of(fit: Estimate) -> Float[Array, "... contrasts"]:
    """The standard errors, which a user's estimator may have left out."""
    if fit.std_error is None:
        raise ValueError(
            "This estimate has no standard error, so it has no interval or p-value. Have its "
            "estimator return one."
        )
    return fit.std_error


def studentize(gap: Float[Array, "..."], std_error: Float[Array, "..."]) -> Float[Array, "..."]:
    """`gap / std_error`, where no gap with no error is no evidence rather than NaN."""
    return gap / jnp.where((gap == 0) & (std_error == 0), 1, std_error)
