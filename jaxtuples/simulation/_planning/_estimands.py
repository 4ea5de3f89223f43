"""What an estimator aims at, in a population whose outcomes are known in every arm."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtuples.contrasts import Contrast
from jaxtuples.dgps import Population
from jaxtuples.estimators import (
    Aim,
    Compliers,
    Estimator,
    LogOdds,
    LogRatio,
    Potential,
    name_of,
    takes,
    uses_per,
    widened,
)

_OF_MEANS = Estimator.estimand, LogRatio.estimand, LogOdds.estimand
_BY_ARM = Estimator._true_effects, Compliers._true_effects


def is_of_means(aim: Aim) -> bool:
    """Whether the arms' means are all that its truth depends on."""
    if not isinstance(aim, Estimator):
        return False
    return type(aim).estimand in _OF_MEANS and type(aim)._true_effects in _BY_ARM


def is_plain(aim: Aim) -> bool:
    """Whether `effects_of_means` is its truth, where there is no denominator."""
    return is_of_means(aim) and getattr(type(aim), "estimand", None) is Estimator.estimand


def effects_of_means(
    contrast: Contrast, aim: Aim, means: Callable[[str], Float[Array, "... arms"]]
) -> Float[Array, "... contrasts"]:
    """Given the arms' `"means"` and `"take_up"`."""
    arms = means("means")
    # Rounded weights need not sum to zero, which would let some of a high level through.
    values = contrast(arms - arms[..., :1]) + arms[..., :1] * contrast.totals().astype(arms.dtype)
    return values / contrast(means("take_up")) if isinstance(aim, Compliers) else values


def potential(population: Population) -> Potential:
    """What its units would show if all were in one arm, for each arm."""

    def of_arm(arm: Array) -> Potential:
        arm = jnp.full(len(population.covariates), arm)
        outcomes, weights = population.outcomes(arm), population.weights(arm)
        shown = Potential(outcomes, weights, population.received(arm), population.per(arm))
        shown = jax.tree.map(lambda values: values.astype(outcomes.dtype), shown)
        if weights is None:
            return shown
        return jax.tree.map(lambda values: jnp.where(weights == 0, 0, values), shown)

    return jax.lax.map(of_arm, jnp.arange(population.process.arms, dtype=jnp.int32))


def true_effects(aim: Aim, arms: Potential, contrast: Contrast) -> Float[Array, " contrasts"]:
    """What it estimates in this population. A NumPy function needs arrays that are not traced."""
    arms = arms if uses_per(aim) else arms._replace(per=None)
    if not isinstance(aim, Estimator):
        each = [_of_arm(aim, name_of(aim), arms, arm) for arm in range(len(arms.outcomes))]
        return cast(Array, (np.asarray(contrast, float) @ each).astype(arms.outcomes.dtype))
    if type(aim)._true_effects in _BY_ARM:
        name = f"{type(aim).__name__}.estimand"
        jax.eval_shape(lambda: _checked(aim.estimand, name, jax.tree.map(lambda v: v[0], arms)))
    return aim._true_effects(arms, contrast).astype(arms.outcomes.dtype)


def _of_arm(estimand: Callable[..., Any], name: str, arms: Potential, arm: int) -> float:
    own = jax.tree.map(lambda values: np.asarray(values)[arm], arms)
    return float(_checked(estimand, name, widened(own)))


def _checked(estimand: Callable[..., Any], name: str, arm: Potential) -> Any:
    """It must take the weights and the denominators, or it would be of other units."""
    given = {"weights": arm.weights, "per": arm.per}
    given = {keyword: values for keyword, values in given.items() if values is not None}
    for keyword in given:
        if not takes(estimand, keyword):
            raise TypeError(
                f"The process has {keyword}, which the estimand {name} would ignore. Give it the "
                f"keyword {keyword}=None, which gets one value for each outcome, and use it."
            )
    if np.ndim(value := estimand(arm.outcomes, **given)):
        raise ValueError(f"The estimand {name} must return one number, not {np.shape(value)}.")
    return value
