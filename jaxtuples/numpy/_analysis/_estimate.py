"""Estimating: one compiled program for each shape of data."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtuples._compiling import ONCE, jit_with
from jaxtuples.contrasts import Contrast, matrix
from jaxtuples.estimators import (
    Blocked,
    Estimate,
    Estimator,
    Experiment,
    FixedEffects,
    Grouping,
    LeeBound,
    Quantile,
    Regularity,
    as_means,
    regularity,
)
from jaxtuples.numpy._analysis._rows import Observed

_COLUMNS = ("covariates", "weights", "received", "per")


class Fitted(NamedTuple):
    """The effects, the plain arm means, the units observed in each, what ran, and if it suits.

    `values` are the arms' own quantities, which are contrasted. Where `fit` is a lower bound there
    is an `upper` one, and a quantile says in which arms it `is_tied`.
    """

    fit: Estimate
    means: Float[Array, " arms"]
    observed: Int[Array, " arms"]
    grouping: Grouping
    regularity: Regularity
    values: Float[Array, " arms"]
    upper: Estimate | None = None
    is_tied: Bool[Array, " arms"] | None = None


@jit_with(ONCE)
def estimate(
    estimator: Estimator,
    plain: Blocked | FixedEffects,
    data: Observed,
    contrast: Contrast,
    with_covariance: bool,
) -> Fitted:
    """`plain` is the estimator of means within `estimator`, without its adjustment."""
    experiment, estimator = data.experiment(), data.given_to(estimator)
    fit, upper = _effects(estimator, experiment, contrast)
    if not with_covariance:
        fit = dataclasses.replace(fit, covariance=None, scatter=None)
    scored = as_means(estimator, experiment)
    blocked = (plain if isinstance(plain, Blocked) else Blocked("robust")).settled(scored)
    is_seen, found, is_tied = data.weights > 0, regularity(scored, contrast), None
    means = values = blocked.means(scored)
    if isinstance(estimator, LeeBound):
        rows = estimator._rows(experiment)
        is_seen &= True if rows.answered is None else rows.to_units(rows.answered) > 0
    elif scored is not experiment:
        means = blocked.means(raw := dataclasses.replace(experiment, per=None))
        if isinstance(estimator, Quantile):
            _, is_tied, beyond = estimator._neighbourhood(estimator._rows(experiment))
            found = found._replace(events=beyond.min())
        else:  # Scores no longer pile up at one value, as rare events do.
            found = found._replace(events=regularity(raw, contrast).events)
    observed = jnp.zeros(len(data.counts), int).at[data.arm].add(is_seen)
    return Fitted(fit, means, observed, blocked.grouping(scored), found, values, upper, is_tied)


def _effects(
    estimator: Estimator, experiment: Experiment, contrast: Contrast
) -> tuple[Estimate, Estimate | None]:
    """An upper bound is minus the lower one of minus the contrast, so one program gives both."""
    columns = {name: getattr(experiment, name) for name in _COLUMNS}
    if not isinstance(estimator, LeeBound):
        return estimator(experiment.outcomes, experiment.assignment, contrast, **columns), None
    both = matrix(jnp.concatenate([contrast.matrix, -contrast.matrix]))
    fit = estimator(experiment.outcomes, experiment.assignment, both, **columns)
    lower, upper = (
        jax.tree.map(lambda leaf, i=i: leaf.reshape(2, -1)[i] if leaf.ndim else leaf, fit)
        for i in range(2)
    )
    return lower, dataclasses.replace(upper, estimate=-upper.estimate)
