"""Estimators: outcomes, an `Assignment` and a contrast give an `Estimate`."""

from jaxtuples.estimators._adjusted import Adjusted
from jaxtuples.estimators._blocked import Blocked
from jaxtuples.estimators._compliers import ComplierEstimate, Compliers
from jaxtuples.estimators._contrast_pairs import ContrastPairs
from jaxtuples.estimators._cross_fitted import CrossFitted
from jaxtuples.estimators._estimator import Estimate, Estimator, Experiment
from jaxtuples.estimators._estimator import Scatter as Scatter
from jaxtuples.estimators._estimator import on_runs as on_runs
from jaxtuples.estimators._estimator import spread_like as spread_like
from jaxtuples.estimators._factorial import FactorialEffects as FactorialEffects
from jaxtuples.estimators._factorial import factorial_effects as factorial_effects
from jaxtuples.estimators._means import Grouping as Grouping
from jaxtuples.estimators._names import as_estimator as as_estimator
from jaxtuples.estimators._names import default_estimator as default_estimator
from jaxtuples.estimators._regression import BlockCluster, FixedEffects, Robust
from jaxtuples.estimators._regularity import Regularity as Regularity
from jaxtuples.estimators._regularity import regularity as regularity
from jaxtuples.estimators._stratified import Stratified
from jaxtuples.estimators._tuples import NeighbourEstimator as NeighbourEstimator
from jaxtuples.estimators._tuples import Tuples

__all__ = [
    "Adjusted",
    "BlockCluster",
    "Blocked",
    "ComplierEstimate",
    "Compliers",
    "ContrastPairs",
    "CrossFitted",
    "Estimate",
    "Estimator",
    "Experiment",
    "FixedEffects",
    "Robust",
    "Stratified",
    "Tuples",
]
