"""Matched tuples and fully blocked factorial experiments in JAX."""

from jaxtuples import (
    contrasts,
    designs,
    dgps,
    estimators,
    inference,
    matching,
    simulation,
    theory,
    tuning,
)
from jaxtuples._cache import enable_cache
from jaxtuples._status import Status
from jaxtuples.estimators import factorial_effects
from jaxtuples.simulation import simulate

__version__ = "0.1.0"

__all__ = [
    "Status",
    "contrasts",
    "designs",
    "dgps",
    "enable_cache",
    "estimators",
    "factorial_effects",
    "inference",
    "matching",
    "simulate",
    "simulation",
    "theory",
    "tuning",
]
