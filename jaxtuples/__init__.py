"""Matched tuples and fully blocked factorial experiments in JAX."""

from jaxtuples import contrasts, designs, dgps, estimators, inference, matching, simulation
from jaxtuples._status import Status
from jaxtuples.simulation import simulate

__version__ = "0.1.0"

__all__ = [
    "Status",
    "contrasts",
    "designs",
    "dgps",
    "estimators",
    "inference",
    "matching",
    "simulate",
    "simulation",
]
