"""Every table by its name."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxtuples._checking.choices import DATA_OF
from jaxtuples.paper._ghana import table7, table9, table11
from jaxtuples.paper._models import table3, table4, table8
from jaxtuples.paper._schools import SIMULATED, start_tables, table10
from jaxtuples.paper._table import Settings, Table

_ALONE = {
    make.__name__: make for make in (table3, table4, table7, table8, table9, table10, table11)
}


def reproduce(
    names: Sequence[str], settings: Settings, data: Mapping[Any, Mapping[str, Any]]
) -> Iterator[Table]:
    """The named tables as each is ready. `data` holds the files that were given, by kind.

    All are traced before any is run. Tracing takes one core, and XLA meanwhile compiles the earlier
    programs on the others; a run takes every core.
    """
    together = [name for name in names if name in SIMULATED]
    alone, longest = [], list
    for name in names:
        own = dataclasses.replace(settings, data=data.get(DATA_OF[name]))
        if name in _ALONE:
            alone.append(_ALONE[name](own))
        elif name == together[0]:
            longest = start_tables(own, together)
    for table in alone:
        yield table if isinstance(table, Table) else table()
    yield from longest()
