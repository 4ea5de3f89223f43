"""Options that several commands share."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jaxtuples.cli._files import Columns, read_sheet
from jaxtuples.numpy import Categories


def names(text: str) -> list[str]:
    """A list separated by commas."""
    items = [item.strip() for item in text.split(",")]
    if not all(items) or len(set(items)) < len(items):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty or repeated entry")
    return items


def whole_numbers(text: str) -> list[int]:
    """Whole numbers separated by commas."""
    try:
        return [int(item) for item in names(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be whole numbers, like 400,800") from None


def numbers(text: str) -> list[float]:
    """Numbers separated by commas."""
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be numbers, like 0.5,2") from None


def pairs(convert: Callable[[str], Any], default: Any = None) -> Callable[[str], dict[str, Any]]:
    """A reader of lists like `a=1,b=2`, where a name alone gets `default` if there is one."""

    def read(text: str) -> dict[str, Any]:
        result = {}
        for item in names(text):
            name, equals, value = item.rpartition("=") if "=" in item[1:] else (item, "", "")
            try:
                if name.strip() in result or (not equals and default is None):
                    raise ValueError
                result[name.strip()] = convert(value.strip()) if equals else default
            except ValueError:
                raise argparse.ArgumentTypeError(f"{item!r} must be a new NAME=VALUE") from None
        return result

    return read


def add_file_options(parser: argparse.ArgumentParser, *, writes: bool = True) -> None:
    """The input file, and how to read and write."""
    kinds = "a CSV, TSV, xlsx, Stata, SPSS or Parquet file, or - for standard input"
    parser.add_argument("file", type=Path, help=kinds)
    add = add_reading_options(parser)
    if writes:
        add("--overwrite", action="store_true", help="replace files that exist")


def add_reading_options(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    """How to read a file. More options can be added to the same group."""
    add = parser.add_argument_group("files").add_argument
    add("--sheet", help="which sheet of a workbook; default: the one with the columns")
    add("--encoding", help="the code page of text or old Stata files, like cp1251; default: detect")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or ,; default: detect")
    return add


def add_covariate_options(parser: argparse.ArgumentParser) -> None:
    """Which covariates are categories."""
    parser.add_argument(
        "--categorical", type=names, default=[], metavar="A,B", help="numbers that are categories"
    )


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
