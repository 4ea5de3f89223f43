"""Estimating: one compiled program for each shape of data."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from jaxtuples.contrasts import Contrast
from jaxtuples.estimators import Blocked, Estimate, Estimator, FixedEffects, Grouping
from jaxtuples.numpy._analysis._rows import Observed


class Fitted(NamedTuple):
    """The effects, the unadjusted arm means, and which formulas ran."""

    fit: Estimate
    means: Float[Array, " arms"]
    grouping: Grouping


@eqx.filter_jit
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
    blocked = plain if isinstance(plain, Blocked) else Blocked("robust")
    return Fitted(fit, blocked.means(experiment), blocked.grouping(experiment))
