"""The paper's tables and figures, declared over the public API."""

from collections.abc import Callable

from jaxtuples.paper._ghana import table7, table9, table11
from jaxtuples.paper._models import table3, table4, table8
from jaxtuples.paper._schools import power_curves, table5, table6, table10
from jaxtuples.paper._table import Settings, Table

TABLES: dict[str, Callable[[Settings], Table]] = {
    "table3": table3,
    "table4": table4,
    "table5": table5,
    "table6": table6,
    "table7": table7,
    "table8": table8,
    "table9": table9,
    "table10": table10,
    "table11": table11,
    "power-curves": power_curves,
}

__all__ = ["TABLES", "Settings", "Table"]
