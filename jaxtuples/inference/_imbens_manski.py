"""An interval for an effect that is known only to lie between two bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxtuples._checking.shapes import probability
from jaxtuples._compiling import lenient
from jaxtuples._kernels.distributions import critical_value, two_sided_tail
from jaxtuples.estimators import Estimate
from jaxtuples.inference._marginal import std_error_of, studentize


class ImbensManski(NamedTuple):
    """The result of `imbens_manski`. Each field has one entry for each contrast.

    Attributes:
        low: The lower end of the interval.
        high: Its upper end.
        p_value: The least `alpha` at which the interval leaves out the null.
    """

    low: Float[Array, " contrasts"]
    high: Float[Array, " contrasts"]
    p_value: Float[Array, " contrasts"]


@lenient
def imbens_manski(
    lower: Estimate,
    upper: Estimate,
    *,
    alpha: Float[ArrayLike, ""] = 0.05,
    null: Float[ArrayLike, "..."] = 0.0,
) -> ImbensManski:
    r"""An interval for an effect that is known only to lie between two bounds.

    Each bound is moved outwards by $c$ of its standard errors (Imbens and Manski, 2004). If the
    bounds are $g$ apart, and $s$ is the larger standard error, then $c$ solves

    $$
    F(c + g / s) - F(-c) = 1 - \alpha.
    $$

    $F$ is the normal distribution function, or Student's t with the fewer degrees of freedom if the
    estimates have any. The interval covers the effect, wherever between the bounds it lies, and not
    the whole range. Bounds that have crossed, as adjusted ones can, change places.

    Args:
        lower: The estimate of each contrast's lower bound, as from `LeeBound("lower")`.
        upper: That of its upper bound.
        alpha: The chance that an interval misses, so 0.05 gives 95% intervals.
        null: The value that is tested, either one for all the contrasts or one for each.
    """
    probability("alpha", alpha)
    is_crossed = lower.estimate > upper.estimate
    both = jnp.array([[fit.estimate, std_error_of(fit)] for fit in (lower, upper)])
    (low, low_error), (high, high_error) = jnp.where(is_crossed, both[::-1], both)
    degrees = [fit.df for fit in (lower, upper) if fit.df is not None]
    df = jnp.stack(degrees).min(0) if degrees else None
    width = studentize(high - low, jnp.maximum(low_error, high_error))

    def missed(c: Array) -> Array:
        ends = jnp.stack([c, jnp.where(jnp.isinf(c), c, c + width)])
        tails = two_sided_tail(ends, df) / 2
        return jnp.where(ends < 0, 1 - tails, tails).sum(0)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        is_short = missed(middle) > alpha
        return jnp.where(is_short, middle, bracket[0]), jnp.where(is_short, bracket[1], middle)

    # Bounds that meet need the two-sided value, and wider ones less.
    most = jnp.broadcast_to(critical_value(alpha, df), low.shape).astype(low.dtype)
    c = lax.fori_loop(0, jnp.finfo(low.dtype).nmant, halve, (0 * most, most))[1]
    beyond = jnp.maximum(studentize(low - null, low_error), studentize(null - high, high_error))
    return ImbensManski(low - c * low_error, high + c * high_error, missed(beyond).clip(max=1))
