"""Adjustment for covariates."""

from jaxtuples.estimators._adjustment._adjusted import Adjusted
from jaxtuples.estimators._adjustment._cross_fitted import CrossFitted
from jaxtuples.estimators._adjustment._regression import Regression

__all__ = ["Adjusted", "CrossFitted", "Regression"]
