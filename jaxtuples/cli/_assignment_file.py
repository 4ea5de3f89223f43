"""An assignment file as it comes back: perhaps sorted, merged, and short of some rows."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

import jaxtuples.numpy as jtn
from jaxtuples._text import counted, listing
from jaxtuples.cli._files import Columns, Sheet, fold, tidy
from jaxtuples.cli._input import read_covariates
from jaxtuples.numpy import Categories, Record, Role, carried_column


class Assigned(NamedTuple):
    """A file's record, and the row of the assignment that each of its rows is."""

    record: Record
    prefix: str
    numbers: Int[np.ndarray, " rows"]

    @classmethod
    def of(
        cls, columns: Columns, prefix: str | None, blocks: list[str] | None = None
    ) -> "Assigned | None":
        """None for a file with no record of the design that is meant."""
        if (prefix := _choose_prefix(columns.sheet, prefix, blocks)) is None:
            return None
        pieces, title = prefix + Record.DESIGN, prefix + Record.ROW
        record = Record.of(map(tidy, set(columns.sheet.column(pieces))), pieces)
        if not columns.sheet.has(title):  # Then only their count is known.
            return cls(record, prefix, np.arange(1, len(columns.sheet.lines) + 1))
        remedy = "Those rows were not assigned: remove them."
        numbers = columns.complete(title, columns.numbers(title), remedy)
        if ((numbers < 1) | (numbers > record.rows) | (numbers % 1 > 0)).any():
            raise ValueError(f"Column {title} must count from 1 to {record.rows:,}. Restore it.")
        return cls(record, prefix, numbers.astype(int))

    def read(self, columns: Columns, role: Role, *, is_complete: bool = False) -> dict[str, Any]:
        """The columns that had this role in the design, or the copies that the file carries."""
        if not self.record.carried:
            return read_role(columns, self.record, role, is_complete=is_complete)
        table = {}
        for title, copy in self.record.copies(role).items():
            is_numeric = role == "covariates" and title not in self.record.categorical
            cells = list(map(tidy, columns.sheet.column(self.prefix + copy)))
            values = carried_column(self.prefix + copy, cells, is_numeric=is_numeric)
            table[title] = values if is_numeric else Categories(values)
        return table

    def in_order(self, columns: Columns, decimal: str | None) -> Columns:
        """One row for each that was assigned, in the design's order."""
        first = np.unique(self.numbers, return_index=True)[1]
        return Columns(columns.sheet.rows(first.tolist()), decimal)

    def drawn_again(self, columns: Columns) -> "jtn.Plan":
        """The plan that the record gives, on columns that are `in_order`."""
        read = functools.partial(self.read, columns, is_complete=True)
        return jtn.design(**self.record.arguments(read))

    def lost(self) -> str | None:
        """A sentence on the rows that were assigned and are not here."""
        gone = np.setdiff1d(np.arange(1, self.record.rows + 1), self.numbers).tolist()
        return (
            f"This file lacks {counted(len(gone), 'row')} of the {self.record.rows:,} that were "
            f"assigned ({self.prefix}{Record.ROW} {listing(gone)})."
            if gone
            else None
        )

    def repeated(self) -> str | None:
        """A sentence on the rows that are here more than once."""
        again = np.flatnonzero(np.bincount(self.numbers) > 1).tolist()
        return (
            f"Some units have several rows ({self.prefix}{Record.ROW} {listing(again)})."
            if again
            else None
        )


def read_role(columns: Columns, record: Record, role: Role, *, is_complete: bool) -> dict[str, Any]:
    """The file's own columns of this role. To draw a design, the covariates must be complete."""
    if role != "covariates":
        return {title: columns.labels(title, merge=role != "id") for title in getattr(record, role)}
    is_strict = is_complete and record.missing == "raise"
    remedy = "Fill it in, or pass --missing impute." if is_strict else None
    return read_covariates(columns, record.covariates, record.categorical, remedy)


def _prefixes(sheet: Sheet) -> list[str]:
    """Those of the designs that a file records. One from a later release is refused."""
    for title, cells in zip(sheet.header, sheet.columns, strict=True):
        versions = set(map(fold, set(cells))) if fold(title).endswith(Record.FORMAT) else ()
        if any(version.isdigit() and int(version) > Record.VERSION for version in versions):
            raise ValueError("A later release of jaxtuples wrote this file. Upgrade to read it.")
    recorded = (title for title in sheet.header if fold(title).endswith(Record.DESIGN))
    return [tidy(title)[: -len(Record.DESIGN)] for title in recorded]


def _choose_prefix(sheet: Sheet, given: str | None, blocks: list[str] | None) -> str | None:
    """The design that is meant, if any: that of the prefix given, or of a column of `blocks`."""
    found = _prefixes(sheet)
    if given is not None:
        return next((prefix for prefix in found if fold(prefix) == fold(given)), None)
    if blocks:
        titles = set(map(fold, blocks))
        return next((prefix for prefix in found if fold(f"{prefix}block") in titles), None)
    if "" in found:
        return ""
    if len(found) > 1:
        raise ValueError(f"This file has the designs {', '.join(found)}. Choose with --prefix.")
    return found[0] if found else None
