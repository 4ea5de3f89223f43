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
    """The effects from `low` to `high`, or where `is_split` all the effects but those.

    `is_weak` marks a first stage with an F under 100, where the ratio's own interval can fail.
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
    """Every `theta` for which the effect on `y - theta * received` is not rejected.

    The set is unbounded unless the first stage is itself significant (Anderson and Rubin, 1949).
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
