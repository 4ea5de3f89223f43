"""Size, power and sample size of two-sided tests.

The variances are those of large samples, and the reference is the estimator's own: a normal or
a Student t. Each function takes `covariates` and `shares` as `variance` does.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtuples._checking.fields import traced_floats
from jaxtuples._checking.shapes import is_traced, probability
from jaxtuples._compiling import HOT, ONCE, jit_with, lenient
from jaxtuples._kernels.distributions import critical_value, rejection_rate
from jaxtuples.contrasts import Contrast, ContrastLike, as_contrast
from jaxtuples.designs import Design
from jaxtuples.dgps import Process
from jaxtuples.estimators import Estimator
from jaxtuples.theory._rates import Movement, movement
from jaxtuples.theory._test import LARGEST, SMALLEST, Test, least


@lenient
def size(
    dgp: Process,
    design: Design,
    contrast: ContrastLike,
    estimator: Estimator | str | None = None,
    *,
    alpha: Float[ArrayLike, ""] = 0.05,
    **options: Any,
) -> Float[Array, " contrasts"]:
    """How often the estimator's test rejects the true value of each contrast, in large samples.

    Args:
        dgp: The process that gives the units and their outcomes.
        design: How the arms are assigned.
        contrast: A `Contrast`, or weights of shape (arms,) or (contrasts, arms).
        estimator: An estimator or its name. By default it is the design's usual one.
        alpha: The level of the two-sided test.
        **options: `covariates` and `shares`, as for `variance`.
    """
    test = Test.of(dgp, design, contrast, estimator, alpha, options)
    critical = critical_value(alpha, None) * jnp.sqrt(test.believed / test.true)
    return rejection_rate(0.0, critical, None)


@lenient
def power(
    dgp: Process,
    design: Design,
    contrast: ContrastLike,
    estimator: Estimator | str | None = None,
    *,
    units: Float[ArrayLike, "..."],
    alpha: Float[ArrayLike, ""] = 0.05,
    **options: Any,
) -> Float[Array, " contrasts"]:
    """How often the estimator's test rejects that each contrast is zero.

    The variances are those of large samples. Where the estimator's reference is Student's t, the
    power allows for its degrees of freedom, so name `"auto"` to plan a small experiment for
    `analyze`.

    Args:
        dgp: The process that gives the units and their outcomes.
        design: How the arms are assigned.
        contrast: A `Contrast`, or weights of shape (arms,) or (contrasts, arms).
        estimator: An estimator or its name. By default it is the design's usual one.
        units: The number of units in all arms together.
        alpha: The level of the two-sided test.
        **options: `covariates` and `shares`, as for `variance`.

    Example:
        ```python
        import jaxtuples as jt

        dgp = jt.dgps.FromFunction(lambda x, arm, noise: 0.5 * arm + x[:, 0] + noise, arms=2)
        print(jt.theory.power(dgp, jt.designs.MatchedTuples(2), [-1, 1], units=100))
        ```
    """
    test = Test.of(dgp, design, contrast, estimator, alpha, options)
    return _power(test, _effects(dgp, contrast), _positive(units))


@lenient
def minimum_detectable_effect(
    dgp: Process,
    design: Design,
    contrast: ContrastLike,
    estimator: Estimator | str | None = None,
    *,
    units: Float[ArrayLike, "..."],
    power: Float[ArrayLike, ""] = 0.8,
    alpha: Float[ArrayLike, ""] = 0.05,
    **options: Any,
) -> Float[Array, " contrasts"]:
    """The absolute value of each contrast that is detected with probability `power`.

    The variance of an outcome with two values moves with its rate, in the arms that have a
    positive weight. Their rate falls if the process's own effect is negative, and otherwise rises.
    Where no possible rate would do, the answer is infinite, with a warning. Any other outcome keeps
    the variance that it has in the process.

    Args:
        dgp: The process that gives the units and their outcomes.
        design: How the arms are assigned.
        contrast: A `Contrast`, or weights of shape (arms,) or (contrasts, arms).
        estimator: An estimator or its name. By default it is the design's usual one.
        units: The number of units in all arms together.
        power: The chance of rejection that is wanted.
        alpha: The level of the two-sided test.
        **options: `covariates` and `shares`, as for `variance`.
    """
    test = Test.of(dgp, design, contrast, estimator, alpha, options)
    contrast, covariates = as_contrast(contrast, dgp.arms), options.get("covariates")
    moving = movement(traced_floats(dgp), contrast, covariates, test.shares)
    sizes = _detectable(test, moving, _positive(units), _target(power))
    moving.warn_about(sizes)
    return sizes


@lenient
def required_units(
    dgp: Process,
    design: Design,
    contrast: ContrastLike,
    estimator: Estimator | str | None = None,
    *,
    power: Float[ArrayLike, ""] = 0.8,
    alpha: Float[ArrayLike, ""] = 0.05,
    **options: Any,
) -> Float[Array, " contrasts"]:
    """The number of units that gives each contrast this power, or infinity where it is zero.

    The number is not rounded, so that it has a gradient. Round it up to whole blocks.

    Args:
        dgp: The process that gives the units and their outcomes.
        design: How the arms are assigned.
        contrast: A `Contrast`, or weights of shape (arms,) or (contrasts, arms).
        estimator: An estimator or its name. By default it is the design's usual one.
        power: The chance of rejection that is wanted.
        alpha: The level of the two-sided test.
        **options: `covariates` and `shares`, as for `variance`.
    """
    test = Test.of(dgp, design, contrast, estimator, alpha, options)
    return _required(test, _effects(dgp, contrast), _target(power))


@jit_with(ONCE)
def _power(test: Test, effects: Array, units: Array) -> Array:
    return test.power(effects, units)


@jit_with(ONCE)
def _detectable(test: Test, moving: Movement, units: Array, power: Array) -> Array:
    def gap(given: tuple[Test, Movement, Array, Array], size: Array) -> Array:
        test, moving, units, power = given
        return test.power(size, units, jnp.maximum(moving.excess(size), -0.999 * test.true)) - power

    low = jnp.full(jnp.broadcast_shapes(units.shape, power.shape, test.true.shape), SMALLEST)
    sizes = least(gap, (test, moving, units, power), low, jnp.broadcast_to(moving.most, low.shape))
    return jnp.where(sizes < 2 * SMALLEST, 0, sizes)  # The test rejects that often anyway.


@jit_with(ONCE)
def _required(test: Test, effects: Array, power: Array) -> Array:
    def gap(given: tuple[Test, Array, Array], units: Array) -> Array:
        test, effects, power = given
        return test.power(effects, units) - power

    low = jnp.full(jnp.broadcast_shapes(power.shape, effects.shape), test.fewest_units)
    units = least(gap, (test, effects, power), low, jnp.full_like(low, LARGEST))
    return jnp.where(effects == 0, jnp.inf, jnp.where(units < 2 * SMALLEST, 0, units))


def _effects(dgp: Process, contrast: ContrastLike) -> Float[Array, " contrasts"]:
    return _true_values(traced_floats(dgp), as_contrast(contrast, dgp.arms))


@jit_with(HOT)
def _true_values(dgp: Process, contrast: Contrast) -> Float[Array, " contrasts"]:
    return contrast(jnp.asarray(dgp.means(), float))


def _positive(units: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    if not is_traced(units) and not np.all(np.asarray(units) > 0):
        raise ValueError(f"units must be positive, not {units!r}.")
    return jnp.asarray(units, float)


def _target(power: Float[ArrayLike, ""]) -> Float[Array, ""]:
    probability("power", power)
    return jnp.asarray(power, float)
