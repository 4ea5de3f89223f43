"""Match the units of a baseline file into blocks, and assign their arms."""

import argparse
from pathlib import Path

from jaxtuples._checking.choices import METHODS, METRICS
from jaxtuples.cli._arguments._lists import names, pairs
from jaxtuples.cli._arguments._shared import add_covariate_options, add_file_options
from jaxtuples.cli._paths import FIGURES, TABLES, check_source, check_target

EXAMPLE = "schools.csv --covariates pupils,poverty --arms control,cash --seed 7 --out assigned.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add(
        "--covariates",
        type=names,
        metavar="A,B",
        help="columns to match on; default: as in --after",
    )
    arms = parser.add_mutually_exclusive_group().add_argument
    arms(
        "--arms", type=pairs(int, 1), metavar="A=2,B", help="labels, control first, and any counts"
    )
    levels = pairs(lambda text: [level.strip() for level in text.split(":")], ("0", "1"))
    arms("--factors", type=levels, metavar="A=LOW:HIGH,B", help="names, with any levels")
    add("--seed", type=int, required=True, metavar="S", help="a whole number that fixes the draw")
    add("--out", type=Path, required=True, metavar="FILE", help="the input, with block and arm")
    add("--replicates", type=int, metavar="R", help="times that a block holds each arm; default: 1")
    add("--runs", type=int, metavar="R", help="use a minimum-aberration fraction of this many arms")
    add("--generators", type=names, metavar="D=A:B:C", help="or name the fraction")
    add("--block-size", type=int, metavar="B", help="give up interactions for blocks this small")
    add("--strata", type=names, metavar="A,B", help="columns that no block mixes")
    add("--cluster", metavar="A,B", help="give everyone with the same values here one arm")
    add("--cluster-factors", type=names, metavar="A,B", help="give only these to whole clusters")
    add("--id", metavar="COLUMN", help="unit ids, which make the order of the rows irrelevant")
    add_covariate_options(parser)
    add("--weights", type=pairs(float), metavar="A=2,B=0.5", help="weights of covariates")
    add("--missing", choices=("raise", "impute"), help="for missing covariates; default: raise")
    add("--method", choices=METHODS, default="auto", help="the matcher")
    add("--metric", choices=METRICS, help="the distance between units; default: mahalanobis")
    add("--balance", action="store_true", help="also make the arms' covariate totals agree")
    add("--after", type=Path, metavar="FILE", help="the assignment file that these rows follow")
    add("--prefix", default="", metavar="TEXT", help="put before the names of the new columns")
    add("--plot", type=Path, metavar="FILE", help="draw the balance")
    add_file_options(parser)


def check(options: argparse.Namespace) -> None:
    """Refuse what is wrong whatever the files hold."""
    if options.after is not None:
        check_source(options.after)
    elif not options.covariates:
        raise ValueError("Name the columns to match on with --covariates.")
    elif not (options.arms or options.factors):
        raise ValueError("Give the treatments with --arms or --factors.")
    check_target(options.out, TABLES, options.overwrite)
    check_target(options.plot, FIGURES, options.overwrite, spare=options.file)
    check_source(options.file)
