"""`design` and `power`: what comes before an experiment."""

from typing import TYPE_CHECKING

from jaxtuples._system.lazy import on_first_use

if TYPE_CHECKING:
    from jaxtuples.numpy._designing._design import design
    from jaxtuples.numpy._designing._plan import Plan, assignment_columns
    from jaxtuples.numpy._designing._power import PowerTable, power
else:
    __getattr__, __dir__ = on_first_use(
        __name__,
        _design=["design"],
        _plan=["Plan", "assignment_columns"],
        _power=["PowerTable", "power"],
    )

__all__ = ["Plan", "PowerTable", "assignment_columns", "design", "power"]
