"""Reproduce a table of the paper, beside the published values."""

import argparse
import csv
from pathlib import Path

from jaxtuples import paper


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    parser.add_argument("table", choices=paper.TABLES)
    parser.add_argument("--replications", type=int, metavar="N", help="default: the paper's count")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    parser.add_argument("--data", type=Path, metavar="FILE", help="the schools file")
    parser.add_argument("--covariates", type=int, nargs="+", metavar="P")
    parser.add_argument("--csv", type=Path, metavar="OUT", help="also write one cell a row")


def run(options: argparse.Namespace) -> None:
    """Compute, print and write the table."""
    data = None
    if options.data:
        with options.data.open(newline="") as file:
            data = {name: values for name, *values in zip(*csv.reader(file), strict=True)}
    table = paper.TABLES[options.table](
        paper.Settings(
            seed=options.seed,
            replications=options.replications,
            data=data,
            covariates=options.covariates,
        )
    )
    print(table)
    if options.csv:
        options.csv.write_text(table.to_csv())
