"""Whether a study flatters a design, because copies of a table's rows share their noise.

A row's `latent` values stay with its covariates in every copy. A design or an estimator that fits
`k` things to the covariates of `r` rows then removes `k / r` of the variance that those values
cause, and matching fits one thing for each row. New units would give it none of that.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtuples import designs, estimators
from jaxtuples._checking.fields import traced_floats
from jaxtuples._checking.shapes import floating, is_traced
from jaxtuples._compiling import ONCE, jit_with
from jaxtuples._kernels.features import expand
from jaxtuples._kernels.linear import safe_divide
from jaxtuples.dgps import Calibrated, FinitePopulation, Noises, Process, Resampled, Sample

_NOTICEABLE = 0.1  # The share of the variance that is wrongly removed.
_BEYOND_THE_PAPER = 0.25  # `Calibrated` is the paper's process, whose own tables come near 0.2.
_PROBED, _ROUNDING = 2048, 1e-6


def warn_if_copies(dgp: Process, design: designs.Design, estimator: Any, units: int | None) -> None:
    """`units` is None for the theory, where matching is perfect."""
    while isinstance(dgp, FinitePopulation):
        dgp = dgp.process
    source = dgp.source
    while isinstance(source, Noises):
        source = source.source
    if not isinstance(source, Resampled) or not jax.tree.leaves(source.latent):
        return
    if units is None and type(dgp).moments is not Process.moments:
        return  # The process itself tells the theory what is noise.
    rows, columns = source.table.shape
    fitted = _fitted_by_design(design, columns, units) + _fitted_by_estimator(estimator, columns)
    if fitted / rows < _NOTICEABLE:
        return
    # Rows with the same covariates cannot be told apart, by any design.
    kinds = rows if is_traced(source.table) else len(np.unique(source.table, axis=0))
    if _is_noticeable(dgp, min(fitted, kinds - 1) / rows, units or _PROBED):
        message = (
            f"This process resamples {rows:,} rows, and copies of a row share the part of the "
            "outcome that is in `latent`. Matching, stratifying or adjusting on the covariates "
            "removes that part here, as it would not among new units, so the precision and the "
            "power are overstated. Use dgps.FromPilot(x, y, effects=...), which draws new units."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _is_noticeable(dgp: Process, removed: float, units: int) -> bool:
    """Where this share of the variance in `latent` is removed."""
    if not isinstance(dgp, Calibrated):
        share = _latent_share(traced_floats(dgp), units)
        return removed * (1 if is_traced(share) else float(share)) >= _NOTICEABLE
    if is_traced(parts := (dgp.source.latent, dgp.noise_variance)):
        return False
    unseen, noise = np.mean(np.asarray(parts[0]) ** 2), float(parts[1])
    # Where all is observed, only rounding error is left unseen.
    return bool(removed * unseen > _BEYOND_THE_PAPER * (unseen + noise) + _ROUNDING)


def _fitted_by_design(design: designs.Design, columns: int, units: int | None) -> float:
    if isinstance(design, designs.Bernoulli | designs.Complete):
        return 0
    if isinstance(design, designs.Rerandomized):
        return columns
    if isinstance(design, designs.Stratified):  # Labels go with places, not with rows.
        return design.count - 1 if design.strata is None or callable(design.strata) else 0
    if units is None:
        return np.inf
    # Any other design may match. A unit then meets a copy about as often as two blocks share a row.
    size = getattr(design, "size", 2) if isinstance(design, designs.MatchedDesign) else 2
    return 2 * units / size + (_width(design, columns) if hasattr(design, "features") else 0)


def _fitted_by_estimator(estimator: Any, columns: int) -> int:
    chosen = estimators.as_estimator(estimator) if isinstance(estimator, str) else estimator
    if isinstance(chosen, estimators.Adjusted | estimators.CrossFitted):
        return _width(chosen, columns)
    if isinstance(chosen, estimators.Regression | estimators.Pooled):
        return columns if getattr(chosen, "adjust", True) else 0
    base = getattr(chosen, "base", None)  # As of Compliers or Quantile.
    is_ours = type(chosen).__module__.startswith("jaxtuples.")
    return _fitted_by_estimator(base, columns) if base is not None and is_ours else 0


def _width(part: Any, columns: int) -> int:
    """How many features of the covariates it uses."""
    features = getattr(part, "features", None)
    return jax.eval_shape(lambda: expand(jnp.zeros((2, columns)), features)).shape[1]


@jit_with(ONCE)
def _latent_share(dgp: Process, units: int) -> Float[Array, ""]:
    """The share of `latent` in the outcomes' variance at given covariates."""
    arm = jnp.arange(units, dtype=jnp.int32) % dgp.arms

    def changes(key: Array) -> Array:
        (x, noise, latent), (_, other_noise, other_latent) = (
            (drawn.covariates, drawn.noise, drawn.latent)
            for drawn in (dgp.source(each, units) for each in jax.random.split(key))
        )
        first, *others = (
            floating(dgp.outcomes(Sample(x, *rest), arm))
            for rest in ((noise, latent), (noise, other_latent), (other_noise, other_latent))
        )
        return jnp.stack([jnp.nanmean((other - first) ** 2) for other in others])

    keys = jax.random.split(jax.random.key(0), -(-_PROBED // units))  # It only checks.
    return safe_divide(*jnp.nanmean(jax.lax.map(changes, keys), 0))
