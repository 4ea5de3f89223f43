"""An assignment file as it comes back: perhaps sorted, merged, and short of some rows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxtuples._text import counted, listing
from jaxtuples.cli._assignment_file._record import ROW, Record, choose_prefix
from jaxtuples.cli._files import Columns


class Assigned(NamedTuple):
    """A file's record, and the row of the assignment that each of its rows is."""

    record: Record
    prefix: str
    numbers: Int[np.ndarray, " rows"]

    @classmethod
    def of(
        cls, columns: Columns, prefix: str | None, block: str | None = None
    ) -> "Assigned | None":
        """None for a file with no record of the design that is meant."""
        if (prefix := choose_prefix(columns.sheet, prefix, block)) is None:
            return None
        record, title = Record.of(columns.sheet, prefix), prefix + ROW
        if not columns.sheet.has(title):  # Then only their count is known.
            return cls(record, prefix, np.arange(1, len(columns.sheet.lines) + 1))
        remedy = "Those rows were not assigned: remove them."
        numbers = columns.complete(title, columns.numbers(title), remedy)
        if ((numbers < 1) | (numbers > record.rows) | (numbers % 1 > 0)).any():
            raise ValueError(f"Column {title} must count from 1 to {record.rows:,}. Restore it.")
        return cls(record, prefix, numbers.astype(int))

    def lost(self) -> str | None:
        """A sentence on the rows that were assigned and are not here."""
        gone = np.setdiff1d(np.arange(1, self.record.rows + 1), self.numbers).tolist()
        return (
            f"This file lacks {counted(len(gone), 'row')} of the {self.record.rows:,} that were "
            f"assigned ({self.prefix}{ROW} {listing(gone)})."
            if gone
            else None
        )

    def repeated(self) -> str | None:
        """A sentence on the rows that are here more than once."""
        again = np.flatnonzero(np.bincount(self.numbers) > 1).tolist()
        return (
            f"Some units have several rows ({self.prefix}{ROW} {listing(again)})."
            if again
            else None
        )
