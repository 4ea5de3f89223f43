"""An assignment file as it comes back: perhaps sorted, merged, and short of some rows."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

import jaxtuples.numpy as jtn
from jaxtuples._messages.text import counted, listing
from jaxtuples.cli._files import Columns, Sheet, fold, tidy
from jaxtuples.cli._input import read_covariates
from jaxtuples.numpy import Categories, Record, Role, carried_column, misfit, stacked


class Assigned(NamedTuple):
    """The record of each wave in a file, and the row of the assignment that each of its rows is."""

    records: list[Record]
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
        records = Record.all_in(map(tidy, set(columns.sheet.column(pieces))), pieces)
        if not all(itertools.starmap(_follows, itertools.pairwise(records))):
            raise ValueError(
                f"This file holds the records of {len(records)} designs, which are not waves of "
                f"one. Take their rows apart. Or remove the column {pieces}, and give by flags the "
                "control, any clusters or adjustment, and blocks that keep the designs apart, as "
                "in --block wave,block."
            )
        if not columns.sheet.has(title) and records[-1].wave.number == 1:
            # Then only their count is known.
            return cls(records, prefix, np.arange(1, len(columns.sheet.lines) + 1))
        remedy = "Those rows were not assigned: remove them."
        numbers = columns.complete(title, columns.numbers(title), remedy)
        if ((numbers < 1) | (numbers > (last := records[-1].last_row)) | (numbers % 1 > 0)).any():
            raise ValueError(f"Column {title} must count from 1 to {last:,}. Restore it.")
        return cls(records, prefix, numbers.astype(int))

    @property
    def record(self) -> Record:
        """The last wave's, which says all that the waves share."""
        return self.records[-1]

    def read(self, columns: Columns, role: Role, *, is_complete: bool = False) -> dict[str, Any]:
        """The columns that had this role in the design, or the copies that the file carries."""
        if not any(record.carried for record in self.records):
            names = {tuple(getattr(record, role)) for record in self.records}
            if len(names) == 1:
                return read_role(columns, self.record, role, is_complete=is_complete)
        if len(self.records) == 1:
            return self._carried(columns, role)
        chosen = self._rows_by_wave()
        waves = [
            Assigned([record], self.prefix, self.numbers[rows]).read(columns.rows(rows), role)
            for record, rows in zip(self.records, chosen, strict=True)
        ]
        return stacked(role, waves, np.argsort(np.concatenate(chosen)))

    def waves(self, columns: Columns) -> Iterator[tuple["Assigned", Columns]]:
        """Each wave, with one row for each that was assigned, in the design's order."""
        for record, rows in zip(self.records, self._rows_by_wave(), strict=True):
            numbers, first = np.unique(self.numbers[rows], return_index=True)
            yield Assigned([record], self.prefix, numbers), columns.rows(rows[first])

    def drawn_again(self, columns: Columns) -> "jtn.Plan":
        """The plan that the record gives, for one of the `waves` and its columns."""
        read = functools.partial(self.read, columns, is_complete=True)
        return jtn.design(**self.record.arguments(read))

    def _rows_by_wave(self) -> list[Int[np.ndarray, " rows"]]:
        wave = np.searchsorted([record.last_row for record in self.records], self.numbers)
        if (self.numbers <= np.array([each.wave.rows for each in self.records])[wave]).any():
            raise ValueError(
                f"The record of one wave is missing from {self.prefix}{Record.DESIGN}. Restore "
                "that column from the assignment file."
            )
        return [np.flatnonzero(wave == index) for index in range(len(self.records))]

    def _carried(self, columns: Columns, role: Role) -> dict[str, Any]:
        table = {}
        for title, copy in self.record.copies(role).items():
            is_numeric = role == "covariates" and title not in self.record.categorical
            cells = list(map(tidy, columns.sheet.column(self.prefix + copy)))
            values = carried_column(self.prefix + copy, cells, is_numeric=is_numeric)
            table[title] = values if is_numeric else Categories(values)
        return table

    def lost(self) -> str | None:
        """A sentence on the rows that were assigned and are not here."""
        gone = np.setdiff1d(np.arange(1, self.record.last_row + 1), self.numbers).tolist()
        return (
            f"This file lacks {counted(len(gone), 'row')} of the {self.record.last_row:,} that "
            f"were assigned ({self.prefix}{Record.ROW} {listing(gone)})."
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


def _follows(first: Record, second: Record) -> bool:
    """Whether one can be a later wave of the other, perhaps with some lost between them."""
    steps, gap = second.wave.number - first.wave.number, second.wave.rows - first.last_row
    return (gap == 0 if steps == 1 else steps > 1 and gap > 0) and not misfit(first, second)


def _prefixes(sheet: Sheet) -> list[str]:
    """Those of the designs that a file records. One from a later release is refused."""
    for title, cells in zip(sheet.header, sheet.columns, strict=True):
        versions = set(map(fold, set(cells))) if fold(title).endswith(Record.FORMAT) else ()
        if any(version.isdigit() and int(version) > Record.VERSION for version in versions):
            *others, last = (int(text) if text.isdigit() else 0 for text in map(fold, cells))
            if len(others) > 1 and last == sum(others):
                raise ValueError(f"Line {sheet.lines[-1]} holds totals, and not a unit. Remove it.")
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
