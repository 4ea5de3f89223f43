"""Estimating: one compiled program for each shape of data."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtuples._compiling import ONCE, jit_with
from jaxtuples.contrasts import Contrast
from jaxtuples.estimators import (
    Blocked,
    Estimate,
    Estimator,
    FixedEffects,
    Grouping,
    Regularity,
    regularity,
)
from jaxtuples.numpy._analysis._rows import Observed


class Fitted(NamedTuple):
    """The effects, the plain arm means, the units observed in each, what ran, and if it suits."""

    fit: Estimate
    means: Float[Array, " arms"]
    observed: Int[Array, " arms"]
    grouping: Grouping
    regularity: Regularity


@jit_with(ONCE)
def estimate(
    estimator: Estimator,
    plain: Blocked | FixedEffects,
    data: Observed,
    contrast: Contrast,
    with_covariance: bool,
) -> Fitted:
    """`plain` is `estimator` without its adjustment or its compliers."""
    experiment = data.experiment()
    fit = estimator(
        experiment.outcomes,
        experiment.assignment,
        contrast,
        covariates=experiment.covariates,
        weights=experiment.weights,
        received=experiment.received,
    )
    if not with_covariance:
        fit = dataclasses.replace(fit, covariance=None, scatter=None)
    blocked = (plain if isinstance(plain, Blocked) else Blocked("robust")).settled(experiment)
    observed = jnp.zeros(len(data.counts), int).at[data.arm].add(data.weights > 0)
    means, grouping = blocked.means(experiment), blocked.grouping(experiment)
    return Fitted(fit, means, observed, grouping, regularity(experiment, contrast))
