"""One variance each: the paper's, and those of the usual regressions."""

from jaxtuples.estimators._formulas._contrast_pairs import ContrastPairs
from jaxtuples.estimators._formulas._factorial import FactorialEffects, factorial_effects
from jaxtuples.estimators._formulas._regression import BlockCluster, FixedEffects, Robust
from jaxtuples.estimators._formulas._stratified import Stratified
from jaxtuples.estimators._formulas._tuples import NeighbourEstimator, Tuples

__all__ = [
    "BlockCluster",
    "ContrastPairs",
    "FactorialEffects",
    "FixedEffects",
    "NeighbourEstimator",
    "Robust",
    "Stratified",
    "Tuples",
    "factorial_effects",
]
