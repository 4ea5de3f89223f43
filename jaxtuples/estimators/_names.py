"""Estimators by name, and the one that suits a design."""

from jaxtuples._checking.shapes import one_of
from jaxtuples.designs import Assignment
from jaxtuples.estimators._adjustment import CrossFitted, Regression
from jaxtuples.estimators._base import Estimator
from jaxtuples.estimators._blocked import Blocked
from jaxtuples.estimators._formulas import (
    BlockCluster,
    ContrastPairs,
    FixedEffects,
    Robust,
    Stratified,
    Tuples,
)
from jaxtuples.estimators._pooled import Pooled

BY_NAME: dict[str, Estimator] = {
    "auto": Blocked(),
    "tuples": Tuples(),
    "contrast_pairs": ContrastPairs(),
    "cross_fitted": CrossFitted(),
    "regression": Regression(),
    "robust": Robust(),
    "fixed_effects": FixedEffects(),
    "block_cluster": BlockCluster(),
    "stratified": Stratified(),
    "pooled": Pooled(),
}


def as_estimator(estimator: Estimator | str) -> Estimator:
    """Look up a name, and pass an estimator through."""
    if isinstance(estimator, Estimator):
        return estimator
    one_of("An estimator that is not an Estimator instance", estimator, BY_NAME)
    return BY_NAME[estimator]


def default_estimator(assignment: Assignment) -> Estimator:
    """The design's own choice; else `tuples` for blocks, `stratified` for strata, or `robust`."""
    if assignment.estimator is not None:
        return as_estimator(assignment.estimator)
    if assignment.members is not None:
        return Tuples()
    return Robust() if assignment.stratum is None else Stratified()
