"""Writing tables and figures: whole or not at all, and over a file only when asked."""

import io
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxtuples._messages.text import listing
from jaxtuples._system.atomic import write_atomically
from jaxtuples.cli._files._delimited import text_of
from jaxtuples.cli._files._parquet import parquet_of
from jaxtuples.cli._files._sheet import Added, Sheet, note
from jaxtuples.cli._files._stata import stata_of
from jaxtuples.cli._files._values import Columns
from jaxtuples.cli._files._workbook import MOST_COLUMNS, MOST_ROWS, workbook_of
from jaxtuples.cli._paths import LIBRARIES, is_same

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_copy(path: Path, sheet: Sheet) -> None:
    """Refuse a table that the format of `path` has no room for."""
    is_too_large = len(sheet.lines) >= MOST_ROWS or len(sheet.header) > MOST_COLUMNS - 32
    if path.suffix.lower() == ".xlsx" and is_too_large:
        raise ValueError(
            f"An xlsx file holds under {MOST_ROWS:,} rows and {MOST_COLUMNS:,} columns. Write a "
            "CSV or Parquet file."
        )


def write_figure(path: Path | None, draw: Callable[[], "Figure"], overwrite: bool) -> None:
    """Draw and save a figure, if there is a path."""
    if path is not None:
        content, figure = io.BytesIO(), draw()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # Drawing has said so.
            figure.savefig(content, format=path.suffix[1:].lower(), dpi=150)
        write_atomically(path, content.getvalue(), overwrite=overwrite)


def write_sheet(path: Path, sheet: Sheet, overwrite: bool) -> None:
    """A table of our own."""
    check_copy(path, sheet)
    write_atomically(
        path, content_of(path, sheet.header, sheet.columns, sheet), overwrite=overwrite
    )


def write_copy(
    path: Path,
    source: Path,
    columns: Columns,
    added: Added,
    labels: Collection[str],
    overwrite: bool,
) -> None:
    """The input with more columns. The columns named in `labels` are never taken for numbers."""
    sheet, suffix = columns.sheet, path.suffix.lower()
    content = sheet.extend(sheet, added) if sheet.extend and sheet.suffix == suffix else None
    if content is None:
        cells = converted(path, source, columns, labels, has_codes=suffix == ".dta")
        content = content_of(path, [*sheet.header, *added], [*cells, *added.values()], sheet)
    write_atomically(path, content, overwrite=overwrite)


def converted(
    path: Path, source: Path, columns: Columns, labels: Collection[str], *, has_codes: bool
) -> list[Any]:
    """The cells as `path` should hold them, with a word on what that loses of `source`."""
    indexes = set(map(columns.sheet.index, labels))
    cells, losses = _cells(columns, path.suffix.lower(), indexes, has_codes=has_codes)
    if losses and is_same(path, source):
        raise ValueError(f"{' '.join(losses)} So {path} is not replaced. Choose another name.")
    for loss in losses:
        note(f"{loss} Keep the original file.")
    return cells


def _cells(
    columns: Columns, suffix: str, labels: set[int], *, has_codes: bool
) -> tuple[list[Any], list[str]]:
    sheet, losses = columns.sheet, list(columns.sheet.losses)
    if sheet.delimiter:
        if suffix not in LIBRARIES:
            return sheet.columns, losses
        return [columns.typed(i, is_label=i in labels) for i in range(len(sheet.header))], losses
    if sheet.suffix == suffix == ".dta":
        losses.append("This file cannot be extended in place, so storage types and formats change.")
    if has_codes:
        return sheet.columns, losses
    parts = {
        "The variable labels of {} are not copied.": list(sheet.variable_labels),
        "Periods such as months are copied as Stata's counts from 1960, in {}.": list(
            sheet.formats
        ),
        "Labels are copied in place of their codes, in {}.": [
            name for name in sheet.value_labels if columns.is_coded(name)
        ],
        "Only some values have labels, which are not copied, in {}.": [
            name for name in sheet.value_labels if not columns.is_coded(name)
        ],
    }
    cells = [
        list(map(columns.value_labels(name).get, column))
        if name in sheet.value_labels and columns.is_coded(name)
        else column
        for name, column in zip(sheet.header, sheet.columns, strict=True)
    ]
    return cells, losses + [text.format(listing(names)) for text, names in parts.items() if names]


def content_of(path: Path, header: list[str], columns: list[Any], source: Sheet) -> bytes:
    """A file of the kind that `path` names."""
    match path.suffix.lower():
        case ".xlsx":
            return workbook_of(header, columns)
        case ".dta":
            return stata_of(header, columns, source)
        case ".parquet":
            return parquet_of(header, columns)
        case ".tsv":
            return text_of(header, columns, "\t", source)
        case ".txt" if source.delimiter in ("\t", "|"):
            return text_of(header, columns, source.delimiter, source)
        case _:
            return text_of(header, columns, ";" if source.delimiter == ";" else ",", source)
