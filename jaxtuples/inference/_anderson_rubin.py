"""Inference on compliers that holds however weak the take-up."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtuples._checking.shapes import probability
from jaxtuples._compiling import lenient
from jaxtuples._kernels.distributions import critical_value, two_sided_tail
from jaxtuples._kernels.linear import safe_sqrt
from jaxtuples.estimators import ComplierEstimate
from jaxtuples.inference._marginal import studentize

_STRONG = 10  # The first stage's t statistic from which the ratio's own interval keeps its level.


class AndersonRubin(NamedTuple):
    """The result of `anderson_rubin`. Each field has one entry for each contrast.

    Attributes:
        low: The lower end of the set, or minus infinity if no effect is rejected.
        high: The upper end, or infinity if no effect is rejected.
        is_split: Whether the set instead holds every effect except those between `low` and `high`.
        p_value: That of the null.
        is_weak: Whether the first stage has an F statistic under 100, where the ratio's own
            interval can fail.
    """

    low: Float[Array, " contrasts"]
    high: Float[Array, " contrasts"]
    is_split: Bool[Array, " contrasts"]
    p_value: Float[Array, " contrasts"]
    is_weak: Bool[Array, " contrasts"]


@lenient
def anderson_rubin(
    fit: ComplierEstimate, *, alpha: Float[ArrayLike, ""] = 0.05, null: Float[ArrayLike, "..."] = 0
) -> AndersonRubin:
    r"""A confidence set and a test for the effect on compliers, however weak the take-up.

    The set holds every $\theta$ for which a zero effect on $y - \theta r$ is not rejected, where
    $r$ is what was received (Anderson and Rubin, 1949). It is unbounded unless the effect of
    assignment on $r$ is itself significant.

    Args:
        fit: What `estimators.Compliers` returned.
        alpha: The chance that a set misses.
        null: The value that is tested, either one for all the contrasts or one for each.
    """
    probability("alpha", alpha)
    first, noise = fit.first_stage.estimate, fit.first_stage.std_error**2
    own, squared = (fit.std_error * first) ** 2, critical_value(alpha, fit.df) ** 2
    # At `estimate + d`, the effect is `-d first`, with variance `own - 2 d cross + d**2 noise`.
    a, b, c = first**2 - squared * noise, squared * fit.cross, -squared * own
    discriminant = b**2 - a * c
    pivot = -(b + jnp.where(b < 0, -1, 1) * safe_sqrt(discriminant))  # This form does not cancel.
    roots = fit.estimate + jnp.stack([studentize(pivot, a), studentize(c, pivot)])
    is_split, is_all = (a < 0) & (discriminant > 0), (a <= 0) & (discriminant <= 0)
    d = jnp.asarray(null, own.dtype) - fit.estimate
    statistic = studentize(d * first, safe_sqrt(own - 2 * d * fit.cross + d**2 * noise))
    return AndersonRubin(
        jnp.where(is_all, -jnp.inf, roots.min(0)),
        jnp.where(is_all, jnp.inf, roots.max(0)),
        is_split,
        two_sided_tail(statistic, fit.df),
        first**2 < _STRONG**2 * noise,
    )
