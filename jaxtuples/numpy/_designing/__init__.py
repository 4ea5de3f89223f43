"""`design` and `power`: what comes before an experiment."""

from jaxtuples.numpy._designing._design import MOST_UNITS, design
from jaxtuples.numpy._designing._plan import Plan, assignment_columns
from jaxtuples.numpy._designing._power import PowerTable, power

__all__ = ["MOST_UNITS", "Plan", "PowerTable", "assignment_columns", "design", "power"]
