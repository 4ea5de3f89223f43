"""Adjustment for covariates."""

from jaxtuples.estimators._adjustment._adjusted import Adjusted
from jaxtuples.estimators._adjustment._cross_fitted import CrossFitted

__all__ = ["Adjusted", "CrossFitted"]
