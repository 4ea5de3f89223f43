"""The record of a design: what it holds, how a table carries it, and how an analysis follows it."""

from jaxtuples.numpy._recording._baseline import Baseline, Categories, carried_column
from jaxtuples.numpy._recording._following import follow, is_factorial
from jaxtuples.numpy._recording._record import Reader, Record, Role

__all__ = [
    "Baseline",
    "Categories",
    "Reader",
    "Record",
    "Role",
    "carried_column",
    "follow",
    "is_factorial",
]
