"""Figures, LaTeX tables, and the `report` of a simulation."""

from typing import TYPE_CHECKING

from jaxtuples._system.lazy import on_first_use

if TYPE_CHECKING:
    from jaxtuples.numpy._presenting._latex import latex_table
    from jaxtuples.numpy._presenting._plots import (
        balance_plot,
        forest_plot,
        half_normal_plot,
        power_plot,
    )
    from jaxtuples.numpy._presenting._report import Report, report
else:
    __getattr__, __dir__ = on_first_use(
        __name__,
        _latex=["latex_table"],
        _plots=["balance_plot", "forest_plot", "half_normal_plot", "power_plot"],
        _report=["Report", "report"],
    )

__all__ = [
    "Report",
    "balance_plot",
    "forest_plot",
    "half_normal_plot",
    "latex_table",
    "power_plot",
    "report",
]
