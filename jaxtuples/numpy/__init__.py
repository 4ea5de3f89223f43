"""jaxtuples for real data: labels in, float64 NumPy out, and no JAX to know."""

from typing import TYPE_CHECKING

from jaxtuples._checking.choices import CHOICES as CHOICES
from jaxtuples._system.lazy import on_first_use

if TYPE_CHECKING:
    from jaxtuples.numpy._analysis import Analysis, analyze
    from jaxtuples.numpy._arrays import blocks, factorial_effects, simulate
    from jaxtuples.numpy._conventions import MOST_UNITS as MOST_UNITS
    from jaxtuples.numpy._designing import Plan, PowerTable, design, power
    from jaxtuples.numpy._designing import assignment_columns as assignment_columns
    from jaxtuples.numpy._inputs import DataWarning
    from jaxtuples.numpy._inputs import imputed as imputed
    from jaxtuples.numpy._presenting import Report, report
    from jaxtuples.numpy._recording import Categories as Categories
    from jaxtuples.numpy._recording import Earlier as Earlier
    from jaxtuples.numpy._recording import Record as Record
    from jaxtuples.numpy._recording import Role as Role
    from jaxtuples.numpy._recording import carried_column as carried_column
    from jaxtuples.numpy._recording import follow as follow
    from jaxtuples.numpy._recording import misfit as misfit
    from jaxtuples.numpy._recording import stacked as stacked
else:
    __getattr__, __dir__ = on_first_use(
        __name__,
        _analysis=["Analysis", "analyze"],
        _arrays=["blocks", "factorial_effects", "simulate"],
        _conventions=["MOST_UNITS"],
        _designing=["Plan", "PowerTable", "design", "power", "assignment_columns"],
        _inputs=["DataWarning", "imputed"],
        _presenting=["Report", "report"],
        _recording=[
            "Categories",
            "Record",
            "Role",
            "Earlier",
            "carried_column",
            "follow",
            "misfit",
            "stacked",
        ],
    )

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
