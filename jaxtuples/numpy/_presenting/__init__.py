"""Figures, LaTeX tables, and the `report` of a simulation."""

from jaxtuples.numpy._presenting._latex import latex_table
from jaxtuples.numpy._presenting._plots import (
    balance_plot,
    forest_plot,
    half_normal_plot,
    power_plot,
)
from jaxtuples.numpy._presenting._report import Report, report

__all__ = [
    "Report",
    "balance_plot",
    "forest_plot",
    "half_normal_plot",
    "latex_table",
    "power_plot",
    "report",
]
