"""A two-sided test of some contrasts, at any effect and number of units."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxtuples import designs
from jaxtuples._checking.fields import traced_floats
from jaxtuples._checking.shapes import is_traced, probability
from jaxtuples._compiling import HOT, jit_with
from jaxtuples._kernels.distributions import rejection_rate, smooth_critical_value
from jaxtuples._kernels.linear import safe_divide
from jaxtuples.contrasts import Contrast, ContrastLike, as_contrast
from jaxtuples.dgps import Process
from jaxtuples.estimators import Estimator
from jaxtuples.theory import _reference as references
from jaxtuples.theory._moments import Moments, Units
from jaxtuples.theory._variance import checked, variance, variance_limit

SMALLEST, LARGEST = 1e-30, 1e30
_HALVINGS = 64


class Test(eqx.Module):
    """`true` and `believed` are the units times the variance of the estimates, and its estimate.

    `kind` is that of the reference. `weights` are the arms' shares of each contrast's variance,
    where the reference depends on them.
    """

    true: Float[Array, " contrasts"]
    believed: Float[Array, " contrasts"]
    alpha: Float[Array, ""]
    shares: Float[Array, " arms"]
    weights: Float[Array, "contrasts arms"] | None
    kind: str | None = eqx.field(static=True)
    size: int = eqx.field(static=True)
    strata: int | None = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        dgp: Process,
        design: designs.Design,
        contrast: ContrastLike,
        estimator: Estimator | str | None,
        alpha: Float[ArrayLike, ""],
        options: dict[str, Any],
    ) -> "Test":
        """`options` are those of `variance`."""
        probability("alpha", alpha)
        true = jnp.diag(variance(dgp, design, contrast, **options)) * dgp.arms
        if not is_traced(true) and not bool((true > 0).all()):
            raise ValueError("A contrast has no variance, or not a finite one. Check the process.")
        believed = jnp.diag(variance_limit(dgp, design, contrast, estimator, **options)) * dgp.arms
        design, shares = checked(dgp, design, options.get("shares"))
        kind, weights = references.kind_of_reference(design, estimator), None
        is_matched = isinstance(design, designs.MatchedDesign)
        if kind == "cells":
            given = traced_floats(dgp), as_contrast(contrast, dgp.arms), options.get("covariates")
            weights = _weights(*given, shares, is_matched)
        strata = None if is_matched else getattr(design, "count", 1)
        alpha = jnp.asarray(alpha, true.dtype)
        return cls(true, believed, alpha, shares, weights, kind, design.allocation.size, strata)

    @property
    def fewest_units(self) -> float:
        """The least that leaves the test a degree of freedom."""
        if self.kind is None:
            return SMALLEST
        if self.strata is not None:
            return 2.0 * self.strata * self.size
        return self.size * (references.FEWEST_NEIGHBOURS if self.kind == "contrast_pairs" else 2.0)

    def power(self, effects: Array, units: Array, excess: Array | float = 0.0) -> Array:
        """`excess` adds to both variances."""
        true, believed = self.true + excess, self.believed + excess
        df, steadiness, bias = self._reference(units)
        critical = smooth_critical_value(self.alpha, df) * jnp.sqrt(bias * believed / true)
        return rejection_rate(effects * jnp.sqrt(units) / jnp.sqrt(true), critical, steadiness)

    def _reference(self, units: Float[Array, "..."]) -> references.Reference:
        if self.kind is None:
            return references.Reference(None, None)
        units = jnp.clip(units, self.fewest_units, 1e9)  # Beyond that, t is the normal.
        blocks = units / self.size if self.strata is None else jnp.full_like(units, self.strata)
        if self.kind == "blocks":
            return references.between_blocks(blocks)
        if self.kind == "tuples":
            return references.by_tuples(blocks, self.size)
        if self.kind == "contrast_pairs":
            return references.by_contrast_pairs(blocks, self.size)
        counts = (units / blocks)[..., None] * self.shares
        return references.by_cells(units, blocks, counts, self.weights)


def least(gap: Callable[[Any, Array], Array], given: Any, low: Array, high: Array) -> Array:
    """The least positive value at which the increasing `gap(given, value)` reaches 0.

    It is `low` if that is enough, and infinite if `high` is not. It has a gradient in `given`.
    """

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        is_enough = gap(fixed, middle) >= 0
        return jnp.where(is_enough, ends[0], middle), jnp.where(is_enough, middle, ends[1])

    fixed, low, high = lax.stop_gradient((given, low, high))
    root = lax.fori_loop(0, _HALVINGS, halve, (low, high))[1]
    is_reached, is_above = root < high, root > low * 1.001
    is_inside = is_reached & is_above
    at = jnp.where(is_inside, root, 1)
    value, slope = gap(given, at), jax.jvp(lambda x: gap(fixed, x), (at,), (jnp.ones_like(at),))[1]
    root -= is_inside * safe_divide(value - lax.stop_gradient(value), slope)
    return jnp.where(jnp.isnan(value), jnp.nan, jnp.where(is_reached, root, jnp.inf))


@jit_with(HOT)
def _weights(
    dgp: Process,
    contrast: Contrast,
    covariates: Units | None,
    shares: Float[Array, " arms"],
    is_matched: bool,
) -> Float[Array, "contrasts arms"]:
    _, signal, noise = Moments.of(dgp, covariates)
    parts = contrast.matrix**2 * (noise if is_matched else noise + signal.diagonal()) / shares
    return safe_divide(parts, parts.sum(1, keepdims=True))
