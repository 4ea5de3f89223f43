"""Size, power and sample size of two-sided tests, in the normal limit.

Each function takes `covariates` and `shares` as `variance` does.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jaxtyping import Array, ArrayLike, Float

from jaxtuples._checks import is_traced, probability
from jaxtuples._compiling import HOT, jit_with, lenient
from jaxtuples._fields import traced_floats
from jaxtuples._kernels.distributions import critical_value
from jaxtuples.contrasts import Contrast, ContrastLike, as_contrast
from jaxtuples.designs import Design
from jaxtuples.dgps import Process
from jaxtuples.estimators import Estimator
from jaxtuples.theory._variance import variance, variance_limit

_NEWTON_STEPS = 6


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
    """How often the estimator's test rejects the true value of each contrast."""
    return rejection_rate(0.0, _test(dgp, design, contrast, estimator, alpha, options)[1])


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
    """How often the estimator's test rejects that each contrast is zero."""
    spread, critical = _test(dgp, design, contrast, estimator, alpha, options)
    return rejection_rate(_effects(dgp, contrast) * _root(units) / spread, critical)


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
    """The size of each contrast that is detected with probability `power`."""
    spread, critical = _test(dgp, design, contrast, estimator, alpha, options)
    return _shift_for(power, critical) * spread / _root(units)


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
    """The units that give each contrast this power, infinite where it is zero.

    The number is not rounded, so that it has a gradient. Round it up to whole blocks.
    """
    spread, critical = _test(dgp, design, contrast, estimator, alpha, options)
    effects = _effects(dgp, contrast)
    units = (_shift_for(power, critical) * spread / jnp.where(effects == 0, 1, effects)) ** 2
    return jnp.where(effects == 0, jnp.inf, units)


def rejection_rate(shift: Array | float, critical: Float[Array, "..."]) -> Float[Array, "..."]:
    """P(|Z + shift| > critical)."""
    return special.ndtr(shift - critical) + special.ndtr(-shift - critical)


def _test(
    dgp: Process,
    design: Design,
    contrast: ContrastLike,
    estimator: Estimator | str | None,
    alpha: Float[ArrayLike, ""],
    options: dict[str, Any],
) -> tuple[Float[Array, " contrasts"], Float[Array, " contrasts"]]:
    """The estimates' SD times the root of the units, and the critical value in true SDs."""
    probability("alpha", alpha)
    true = jnp.diag(variance(dgp, design, contrast, **options))
    if not is_traced(true) and not bool((true > 0).all()):
        raise ValueError("A contrast has no variance, or not a finite one. Check the process.")
    believed = jnp.diag(variance_limit(dgp, design, contrast, estimator, **options))
    return jnp.sqrt(true * dgp.arms), critical_value(alpha, None) * jnp.sqrt(believed / true)


def _effects(dgp: Process, contrast: ContrastLike) -> Float[Array, " contrasts"]:
    return _true_values(traced_floats(dgp), as_contrast(contrast, dgp.arms))


@jit_with(HOT)
def _true_values(dgp: Process, contrast: Contrast) -> Float[Array, " contrasts"]:
    return contrast(jnp.asarray(dgp.means(), float))


def _root(units: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    if not is_traced(units) and not np.all(np.asarray(units) > 0):
        raise ValueError(f"units must be positive, not {units!r}.")
    return jnp.sqrt(jnp.asarray(units, float))


def _shift_for(power: Float[ArrayLike, ""], critical: Float[Array, " contrasts"]) -> Array:
    """Solve `rejection_rate(shift, critical) == power`; 0 if the test rejects that often anyway."""
    probability("power", power)
    is_needed = rejection_rate(0.0, critical) < power
    target = jnp.where(is_needed, power, 0.5)
    critical = jnp.where(is_needed, critical, 2.0)
    shift = critical + special.ndtri(target)  # This ignores the far tail, so it lies just above.
    for _ in range(_NEWTON_STEPS):
        slope = stats.norm.pdf(shift - critical) - stats.norm.pdf(shift + critical)
        shift -= (rejection_rate(shift, critical) - target) / slope
    return jnp.where(is_needed, shift, 0)
