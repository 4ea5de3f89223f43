"""Compare the power of designs over sample sizes, from a pilot file."""

import argparse
from pathlib import Path

import jaxtuples.numpy as jtn
from jaxtuples.cli._options import (
    add_covariate_options,
    add_file_options,
    names,
    open_columns,
    read_covariates,
    whole_numbers,
)
from jaxtuples.cli._write import FIGURES, check_target, write_figure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("--outcome", required=True, metavar="Y")
    add("--covariates", type=names, required=True, metavar="A,B")
    add_covariate_options(parser)
    add("--arms", type=int, required=True, metavar="N")
    add("--effect", type=float, required=True, help="between two arms, in the outcome's units")
    add("--units", type=whole_numbers, required=True, metavar="N,M", help="sample sizes")
    add("--target", type=float, default=0.8, metavar="POWER", help="default: 0.8")
    add("--alpha", type=float, default=0.05, metavar="A", help="default: 0.05")
    add("--seed", type=int, default=0, metavar="S", help="default: 0")
    add("--json", action="store_true", help="print JSON")
    add("--plot", type=Path, metavar="FILE", help="draw power against sample size")
    add_file_options(parser)


def run(options: argparse.Namespace) -> None:
    """Forecast and print."""
    check_target(options.plot, FIGURES, options.overwrite)
    columns = open_columns(options, [options.outcome, *options.covariates])
    remedy = "Fill it in, or leave that row out."
    table = jtn.power(
        read_covariates(columns, options.covariates, options.categorical, remedy),
        columns.complete(options.outcome, columns.numbers(options.outcome), remedy),
        arms=options.arms,
        effect=options.effect,
        units=options.units,
        seed=options.seed,
        target=options.target,
        alpha=options.alpha,
    )
    write_figure(options.plot, table.plot, options.overwrite)
    print(table.to_json() if options.json else table)
