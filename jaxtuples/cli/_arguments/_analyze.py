"""Estimate the effects in an experiment."""

import argparse
from pathlib import Path

from jaxtuples._checking.choices import CHOICES
from jaxtuples.cli._arguments._lists import names, numbers, pairs
from jaxtuples.cli._arguments._shared import add_covariate_options, add_file_options
from jaxtuples.cli._paths import FIGURES, TABLES, check_source, check_target

EXAMPLE = "results.csv --outcome score --plot effects.png"
_RECORDED = "default: as the file records, or else"
_CHOICES = {
    "scale": ("difference", "how the arms are compared"),
    "variance": (
        "auto",
        "auto is tuples, unless neighbouring blocks demonstrably differ; pooled is the analysis of "
        "variance",
    ),
    "population": (
        "units",
        "average over the population that the units came from, this sample, or the population "
        "that whole blocks came from",
    ),
    "missing": ("raise", "what to do with missing outcomes; bounds gives Lee's"),
    "irregular": ("keep", "blocks of another make-up; drop_lacking drops those that lack an arm"),
    "leftovers": ("drop", "the units that design left over"),
    "adjustment": (None, "how to adjust; default: cross_fit for a balanced design, or else linear"),
    "multiplicity": (None, "adjust p-values over all the effects"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("--outcome", type=names, required=True, metavar="Y,Z", help="one or more columns")
    text = (
        "the label or code that counts as 1; repeatable, and Y=LABEL for one outcome; default: yes"
    )
    add("--event", action="append", metavar="LABEL", help=text)
    arms = parser.add_mutually_exclusive_group().add_argument
    arms("--arm", metavar="COLUMN", help=f"each row's arm; {_RECORDED} arm")
    text = f"columns, with any levels or low level; {_RECORDED} none"
    arms("--factors", type=pairs(str, ""), metavar="A=LOW:HIGH,B", help=text)
    blocks = parser.add_mutually_exclusive_group().add_argument
    text = f"the columns that give each row's block; {_RECORDED} any column block"
    blocks("--block", metavar="A,B", help=text)
    blocks("--no-blocks", action="store_true", help="the units were completely randomized")
    add("--prefix", metavar="TEXT", help="which design, if the file has several")
    text = f"the arm that effects are against, or every factor's low level; {_RECORDED} a guess"
    add("--control", metavar="ARM", help=text)
    add("--contrast", action="append", metavar="NAME:A=1,B=-1", help="repeatable; or 'pairs'")
    add(
        "--order",
        type=int,
        metavar="K",
        help="the most factors in an effect or alias; default: all",
    )
    for name, (default, purpose) in _CHOICES.items():
        add(f"--{name}", choices=CHOICES[name], default=default, help=purpose)
    add("--per", metavar="COLUMN", help="a denominator, as in sales per visit")
    add("--quantile", type=numbers, metavar="Q,R", help="compare quantiles; 0.5 is the median")
    text = "covariates to adjust for; default: those of a balanced design, or else none"
    add("--adjust", type=names, default=[], metavar="A,B", help=text)
    text = "covariates to pair the blocks on; default: the order of their labels"
    add("--neighbours", "--neighbors", type=names, default=[], metavar="A,B", help=text)
    add_covariate_options(parser)
    add("--cluster", metavar="A,B", help=f"groups that were assigned whole; {_RECORDED} none")
    add("--weights", metavar="COLUMN", help="sampling weights")
    add("--received", metavar="COLUMN", help="the treatment taken, for the effect on compliers")
    text = (
        "test all effects against this, or each against its own, as in A=1,B=2; default: no effect"
    )
    add("--null", type=_nulls, default=[0], metavar="X", help=text)
    add("--subgroup", metavar="COLUMN", help="analyse each of its values apart")
    text = "test that all effects, or these, equal their null"
    add("--joint", type=names, nargs="?", const=True, default=False, metavar="A,B", help=text)
    add("--draws", type=int, metavar="N", help="draws in a randomization test; needs --seed")
    add("--seed", type=int, metavar="S", help="a whole number that fixes those draws")
    add("--invert", action="store_true", help="also give the interval that this test accepts")
    add("--alpha", type=float, default=0.05, metavar="A", help="one less the intervals' coverage")
    form = parser.add_mutually_exclusive_group().add_argument
    form("--json", action="store_true", help="print JSON")
    form("--latex", action="store_true", help="print a LaTeX table")
    add("--out", type=Path, metavar="FILE", help="write the effects as a table")
    add("--plot", type=Path, metavar="FILE", help="draw a forest plot")
    add("--half-normal", type=Path, metavar="FILE", help="draw a half-normal plot")
    add_file_options(parser)


def check(options: argparse.Namespace) -> None:
    """Refuse what is wrong whatever the files hold."""
    check_target(options.out, TABLES, options.overwrite, spare=options.file)
    for path in (options.plot, options.half_normal):
        check_target(path, FIGURES, options.overwrite, spare=options.file)
    check_source(options.file)


def _nulls(text: str) -> list[float] | dict[str, float]:
    return pairs(float)(text) if "=" in text else numbers(text)
