"""Compare the power of designs over sample sizes, from a pilot file."""

import argparse
from pathlib import Path

from jaxtuples.cli._arguments._lists import names, pairs, whole_numbers
from jaxtuples.cli._arguments._shared import add_covariate_options, add_file_options
from jaxtuples.cli._paths import FIGURES, check_source, check_target

EXAMPLE = "pilot.csv --outcome score --covariates pupils --arms 3 --effect 2 --units 150,300"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("--outcome", required=True, metavar="Y", help="the pilot's outcome")
    text = "the outcome's label or code that counts as 1; repeatable; default: yes"
    add("--event", action="append", metavar="LABEL", help=text)
    add("--covariates", type=names, required=True, metavar="A,B", help="columns to match on")
    add_covariate_options(parser)
    add("--arms", type=_arms, required=True, metavar="N", help="their number, or their labels")
    add("--effect", type=float, required=True, help="in the outcome's units, with its sign")
    add("--units", type=whole_numbers, required=True, metavar="N,M", help="sample sizes")
    add("--target", type=float, default=0.8, metavar="POWER", help="the power to find a size for")
    add("--alpha", type=float, default=0.05, metavar="A", help="the level of the test")
    add("--seed", type=int, default=0, metavar="S", help="fixes the simulated units")
    add("--json", action="store_true", help="print JSON")
    add("--plot", type=Path, metavar="FILE", help="draw power against sample size")
    add_file_options(parser)


def check(options: argparse.Namespace) -> None:
    """Refuse what is wrong whatever the files hold."""
    check_target(options.plot, FIGURES, options.overwrite, spare=options.file)
    check_source(options.file)


def _arms(text: str) -> int:
    if text.strip().isdigit():
        return int(text)
    if len(set((counts := pairs(int, 1)(text)).values())) > 1:
        raise argparse.ArgumentTypeError("the forecast is for equal arms; leave out the counts")
    return len(counts)
