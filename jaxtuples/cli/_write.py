"""Writing tables and figures: whole or not at all, and over a file only when asked."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxtuples._atomic import write_atomically
from jaxtuples._optional import new_figure, require
from jaxtuples.cli._sheet import Sheet
from jaxtuples.numpy import DataWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLES, FIGURES = (".csv", ".tsv", ".txt", ".xlsx", ".dta"), (".png", ".pdf", ".svg")
_FORMULA = re.compile(r"\s*([=@]|[-+](?![0-9.,]*([eE][-+]?[0-9]+)?$))")
_EXACT_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]{0,16}[1-9]|\.0)?")
_EXCEL_ROWS = 2**20


def check_target(path: Path | None, suffixes: Sequence[str], overwrite: bool) -> None:
    """Refuse, before any work is done, a file that could not be written afterwards."""
    if path is None:
        return
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"The name {path} must end in {', '.join(suffixes)}.")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: name a file in a folder that exists.")
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists. Choose another name, or pass --overwrite.")
    if suffixes == FIGURES:
        new_figure(1, 1)
    elif module := {".xlsx": "openpyxl", ".dta": "pandas"}.get(path.suffix.lower()):
        require(module, "files")


def write_figure(path: Path | None, draw: Callable[[], "Figure"], overwrite: bool) -> None:
    """Draw and save a figure, if there is a path."""
    if path is not None:
        content = io.BytesIO()
        draw().savefig(content, format=path.suffix[1:].lower(), dpi=150)
        write_atomically(path, content.getvalue(), overwrite=overwrite)


def write_sheet(path: Path, sheet: Sheet, overwrite: bool, *, verbatim: int = 0) -> None:
    """The first `verbatim` columns came from a text file, and go back to one unchanged."""
    match path.suffix.lower():
        case ".xlsx":
            content = _workbook(sheet)
        case ".dta":
            content = _stata(sheet)
        case ".tsv":
            content = _delimited(sheet, "\t", verbatim)
        case _:
            content = _delimited(sheet, ";" if sheet.delimiter == ";" else ",", verbatim)
    write_atomically(path, content, overwrite=overwrite)


def _delimited(sheet: Sheet, delimiter: str, verbatim: int) -> bytes:
    def is_formula(cell: Any) -> bool:
        return isinstance(cell, str) and _FORMULA.match(cell) is not None

    text, kept_formula = io.StringIO(), False
    writer = csv.writer(text, delimiter=delimiter)
    for row in _with_value_labels(sheet):
        kept_formula = kept_formula or any(map(is_formula, row[:verbatim]))
        guarded = (f"'{cell}" if is_formula(cell) else cell for cell in row[verbatim:])
        writer.writerow([*row[:verbatim], *guarded])
    if kept_formula:
        message = "Some cells, kept as written, would run as formulas in a spreadsheet. Write xlsx."
        warnings.warn(message, DataWarning, stacklevel=1)
    content = text.getvalue()
    # Without a mark, Excel would read UTF-8 as a Windows code page.
    return content.encode("utf-8" if sheet.is_plain_utf8 or content.isascii() else "utf-8-sig")


def _workbook(sheet: Sheet) -> bytes:
    openpyxl = require("openpyxl", "files")
    if len(sheet.rows) >= _EXCEL_ROWS:
        raise ValueError(f"An xlsx file holds under {_EXCEL_ROWS:,} rows. Write a CSV file.")
    book, content = openpyxl.Workbook(), io.BytesIO()
    header, *rows = _with_value_labels(sheet)
    for line, row in enumerate([header, *zip(*_typed_columns(sheet, rows), strict=True)], 1):
        for column, value in enumerate(row, 1):
            try:
                cell = book.active.cell(line, column, value)
            except openpyxl.utils.exceptions.IllegalCharacterError:
                raise ValueError(
                    f"xlsx cannot hold the text {value!r}. Write a CSV file."
                ) from None
            if isinstance(value, str):
                cell.data_type = "s"  # Or text that starts with = becomes a formula.
    book.save(content)
    return content.getvalue()


def _stata(sheet: Sheet) -> bytes:
    pandas, content = require("pandas", "files"), io.BytesIO()
    columns = [pandas.Series(cells) for cells in _typed_columns(sheet, sheet.rows)]
    frame = pandas.concat(columns, axis=1, keys=sheet.header)
    for name in frame.columns[frame.dtypes == "object"]:
        frame[name] = frame[name].map(lambda cell: "" if cell is None else str(cell))
    dates = frame.select_dtypes("datetime").items()
    days = {name: "td" for name, at in dates if at.equals(at.dt.normalize())}
    labels = {
        n: {int(c): text for c, text in pairs.items()} for n, pairs in sheet.value_labels.items()
    }
    try:
        with warnings.catch_warnings(action="error", category=pandas.errors.InvalidColumnName):
            frame.to_stata(
                content,
                write_index=False,
                version=118,
                convert_dates=days,
                value_labels=labels,
                variable_labels=sheet.variable_labels,
            )
    except pandas.errors.InvalidColumnName:
        raise ValueError("Stata does not allow these column names. Write CSV or xlsx.") from None
    return content.getvalue()


def _with_value_labels(sheet: Sheet) -> list[list[Any]]:
    if not sheet.value_labels:
        return [sheet.header, *sheet.rows]
    shown = [sheet.value_labels.get(name, {}) for name in sheet.header]
    rows = ([s.get(cell, cell) for s, cell in zip(shown, row, strict=True)] for row in sheet.rows)
    return [sheet.header, *rows]


def _typed_columns(sheet: Sheet, rows: list[list[Any]]) -> list[list[Any]]:
    """Only a text file leaves open whether a column is text or numbers."""
    return [_typed(cells) if sheet.delimiter else list(cells) for cells in zip(*rows, strict=True)]


def _typed(cells: Sequence[Any]) -> list[Any]:
    """Text as numbers, only where the whole column would read back as it was written."""

    def is_exact(cell: Any) -> bool:
        return bool(_EXACT_NUMBER.fullmatch(cell)) and (
            "." not in cell or repr(float(cell)) == cell
        )

    if all(isinstance(cell, str) and (not cell or is_exact(cell)) for cell in cells):
        return [(float if "." in cell else int)(cell) if cell else None for cell in cells]
    return list(cells)
