"""The columns of the input file that options name."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxtuples.cli._files import Columns, read_sheet
from jaxtuples.numpy import Categories


def open_columns(
    options: argparse.Namespace,
    wanted: Sequence[str | None],
    *,
    path: Path | None = None,
    most_rows: int | None = None,
) -> Columns:
    """The columns of the input file, or of `path`."""
    reading = {"encoding": options.encoding, "sheet": options.sheet, "most_rows": most_rows}
    sheet = read_sheet(path or options.file, list(filter(None, wanted)), **reading)
    return Columns(sheet, options.decimal)


def possible_titles(text: str | None) -> list[str]:
    """All that a flag for one or more columns could name, before the file is read."""
    return [text, *text.split(",")] if text else []


def one_or_more(columns: Columns, text: str | None) -> list[str]:
    """The column of this name, even if that holds a comma, or else those that it lists."""
    if not text:
        return []
    try:
        columns.sheet.index(text)
    except ValueError:
        return [title.strip() for title in text.split(",") if title.strip()] or [text]
    return [text]


def read_covariates(
    columns: Columns, titles: Sequence[str], categorical: Sequence[str], remedy: str | None
) -> dict[str, Any]:
    """Numbers and categories. With a `remedy` to offer, none may be missing."""
    marked, table = set(map(columns.sheet.index, categorical)), {}
    for title in titles:
        values = columns.covariate(title, columns.sheet.index(title) in marked)
        values = values if remedy is None else columns.complete(title, values, remedy)
        table[title] = Categories(values) if values.dtype == object else values
    return table
