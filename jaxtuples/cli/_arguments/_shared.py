"""Options that several commands share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxtuples.cli._arguments._lists import names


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
