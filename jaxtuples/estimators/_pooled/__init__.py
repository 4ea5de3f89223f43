"""Least squares on blocks and arms with a common error variance: the analysis of variance."""

from jaxtuples.estimators._pooled._anova import Anova
from jaxtuples.estimators._pooled._model import MOST_COEFFICIENTS
from jaxtuples.estimators._pooled._pooled import Pooled, PooledEstimate

__all__ = ["MOST_COEFFICIENTS", "Anova", "Pooled", "PooledEstimate"]
