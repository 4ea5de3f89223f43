"""jaxtuples for real data: labels in, float64 NumPy out, and no JAX to know."""

from jaxtuples.numpy._analysis import CHOICES as CHOICES
from jaxtuples.numpy._analysis import Analysis, analyze
from jaxtuples.numpy._arrays import blocks, factorial_effects, simulate
from jaxtuples.numpy._columns import DataWarning
from jaxtuples.numpy._covariates import imputed as imputed
from jaxtuples.numpy._design import MOST_UNITS as MOST_UNITS
from jaxtuples.numpy._design import design
from jaxtuples.numpy._plan import Plan
from jaxtuples.numpy._power import PowerTable, power
from jaxtuples.numpy._report import Report, report

__all__ = [
    "Analysis",
    "DataWarning",
    "Plan",
    "PowerTable",
    "Report",
    "analyze",
    "blocks",
    "design",
    "factorial_effects",
    "power",
    "report",
    "simulate",
]
