"""Estimators by name, and the one that suits a design."""

from jaxtuples._checks import one_of
from jaxtuples.designs import Assignment
from jaxtuples.estimators._blocked import Blocked
from jaxtuples.estimators._contrast_pairs import ContrastPairs
from jaxtuples.estimators._cross_fitted import CrossFitted
from jaxtuples.estimators._estimator import Estimator
from jaxtuples.estimators._means import MeansEstimator
from jaxtuples.estimators._regression import BlockCluster, FixedEffects, Robust
from jaxtuples.estimators._stratified import Stratified
from jaxtuples.estimators._tuples import Tuples

BY_NAME: dict[str, MeansEstimator] = {
    "auto": Blocked(),
    "tuples": Tuples(),
    "contrast_pairs": ContrastPairs(),
    "cross_fitted": CrossFitted(),
    "robust": Robust(),
    "fixed_effects": FixedEffects(),
    "block_cluster": BlockCluster(),
    "stratified": Stratified(),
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
