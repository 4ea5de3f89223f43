"""The record of a design: what it holds, how a table carries it, and how an analysis follows it."""

from jaxtuples.numpy._recording._baseline import Baseline, Categories, carried_column
from jaxtuples.numpy._recording._drawing import Drawing, Shuffled, drawing_of
from jaxtuples.numpy._recording._following import follow, is_factorial
from jaxtuples.numpy._recording._record import Reader, Record, Role, Wave
from jaxtuples.numpy._recording._waves import Earlier, misfit, stacked, stacked_baseline

__all__ = [
    "Baseline",
    "Categories",
    "Drawing",
    "Earlier",
    "Reader",
    "Record",
    "Role",
    "Shuffled",
    "Wave",
    "carried_column",
    "drawing_of",
    "follow",
    "is_factorial",
    "misfit",
    "stacked",
    "stacked_baseline",
]
