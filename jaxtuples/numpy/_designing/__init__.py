"""`design` and `power`: what comes before an experiment."""

from jaxtuples.numpy._designing._design import MOST_UNITS, design
from jaxtuples.numpy._designing._plan import LEFTOVER, MOST_CELLS, Plan
from jaxtuples.numpy._designing._power import PowerTable, power

__all__ = ["LEFTOVER", "MOST_CELLS", "MOST_UNITS", "Plan", "PowerTable", "design", "power"]
