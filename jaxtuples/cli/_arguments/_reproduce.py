"""Reproduce the paper's tables and figures, beside the published values."""

import argparse
from pathlib import Path

from jaxtuples._checking.choices import DATA_OF
from jaxtuples.cli._arguments._lists import whole_numbers
from jaxtuples.cli._arguments._shared import add_reading_options
from jaxtuples.cli._paths import FIGURES, check_source, check_target

EXAMPLE = "table3 --replications 500 --csv table3.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("table", choices=[*DATA_OF, "all"], help="which table, or all of them")
    add("--replications", type=int, metavar="N", help="in each cell; default: the paper's")
    add("--seed", type=int, default=0, metavar="S", help="fixes the draws")
    add(
        "--data",
        type=Path,
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="the schools file, the Ghana file, or both",
    )
    add(
        "--covariates",
        type=whole_numbers,
        nargs="+",
        metavar="P",
        help="only these rows of Tables 5 and 6",
    )
    add("--csv", type=Path, metavar="OUT", help="also write one cell a row")
    add("--plot", type=Path, metavar="FILE", help="draw the power curves")
    add("--out", type=Path, metavar="DIR", help="write each table as text and CSV, and the figures")
    add("--checkpoint", type=Path, metavar="DIR", help="save progress there, and resume from it")
    add("--distributed", action="store_true", help="join the other hosts of a cluster job")
    add_reading_options(parser)


def check(options: argparse.Namespace) -> None:
    """Refuse what is wrong whatever the files hold."""
    if options.table == "all" and (not options.out or options.csv):
        raise ValueError("'all' writes a file for each table, so give --out DIR and no --csv.")
    if options.plot and options.table not in ("all", "power-curves"):
        raise ValueError("--plot is for power-curves.")
    if options.seed not in range(2**32):
        raise ValueError(f"--seed must be from 0 to {2**32 - 1}, not {options.seed}.")
    if options.replications is not None and options.replications < 2:
        raise ValueError(
            f"--replications must be a whole number of at least 2, not {options.replications}."
        )
    if options.checkpoint and options.checkpoint.is_file():
        raise ValueError(f"--checkpoint takes a folder, and {options.checkpoint} is a file.")
    for path in options.data:
        check_source(path)
    for source in options.data or [None]:
        check_target(options.csv, (), overwrite=True, spare=source)
    check_target(options.plot, FIGURES, overwrite=True)
