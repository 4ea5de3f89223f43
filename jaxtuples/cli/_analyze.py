"""Estimate the effects in a blocked experiment."""

import argparse
import math
import warnings
from pathlib import Path
from typing import Any

import jaxtuples.numpy as jtn
from jaxtuples.cli._design import check_format, is_balanced
from jaxtuples.cli._options import (
    add_covariate_options,
    add_file_options,
    names,
    numbers,
    open_columns,
    pairs,
    read_covariates,
)
from jaxtuples.cli._sheet import Sheet
from jaxtuples.cli._values import find_label
from jaxtuples.cli._write import FIGURES, TABLES, check_target, write_figure, write_sheet

_CHOICES = {
    "variance": ("auto", "auto is tuples, unless neighbouring blocks demonstrably differ"),
    "population": (
        "units",
        "average over the population that the units came from, this sample, or the population "
        "that whole blocks came from",
    ),
    "missing": ("raise", "what to do with missing outcomes"),
    "irregular": ("keep", "blocks of another make-up; drop_lacking drops those that lack an arm"),
    "leftovers": ("drop", "the units that design left over"),
    "adjustment": ("linear", "how to adjust; a balanced design needs cross_fit"),
    "multiplicity": (None, "adjust p-values over all the effects"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("--outcome", type=names, required=True, metavar="Y,Z", help="one or more columns")
    arms = parser.add_mutually_exclusive_group().add_argument
    arms("--arm", default="arm", metavar="COLUMN", help="default: arm")
    factors = pairs(str, "")
    arms("--factors", type=factors, metavar="A=LOW,B", help="columns, with any low levels")
    add("--block", default="block", metavar="COLUMN", help="default: block")
    add("--control", metavar="ARM", help="the arm that effects are against")
    add("--contrast", action="append", metavar="NAME:A=1,B=-1", help="repeatable; or 'pairs'")
    add("--order", type=int, metavar="K", help="the most factors in an effect")
    for name, (default, purpose) in _CHOICES.items():
        text = f"{purpose}; default: {default or 'none'}"
        add(f"--{name}", choices=jtn.CHOICES[name], default=default, help=text)
    add("--adjust", type=names, default=[], metavar="A,B", help="covariates to adjust for")
    add("--neighbours", type=names, default=[], metavar="A,B", help="covariates to pair blocks on")
    add_covariate_options(parser)
    add("--cluster", metavar="COLUMN", help="where whole clusters were assigned")
    add("--weights", metavar="COLUMN", help="sampling weights")
    add("--received", metavar="COLUMN", help="the treatment taken, for the effect on compliers")
    add("--null", type=numbers, default=[0], metavar="X,Y", help="test against this; default: 0")
    add("--subgroup", metavar="COLUMN", help="analyse each of its values apart")
    add(
        "--joint",
        type=names,
        nargs="?",
        const=True,
        default=False,
        metavar="A,B",
        help="test that all effects, or these, equal their null",
    )
    add("--draws", type=int, metavar="N", help="shuffles in a randomization test; needs --seed")
    add("--seed", type=int, metavar="S")
    add("--alpha", type=float, default=0.05, metavar="A", help="default: 0.05")
    form = parser.add_mutually_exclusive_group().add_argument
    form("--json", action="store_true", help="print JSON")
    form("--latex", action="store_true", help="print a LaTeX table")
    add("--out", type=Path, metavar="FILE", help="write the effects as a table")
    add("--plot", type=Path, metavar="FILE", help="draw a forest plot")
    add("--half-normal", type=Path, metavar="FILE", help="draw a half-normal plot")
    add_file_options(parser)


def run(options: argparse.Namespace) -> None:
    """Analyse, print, and write any files."""
    check_target(options.out, TABLES, options.overwrite)
    for path in (options.plot, options.half_normal):
        check_target(path, FIGURES, options.overwrite)
    wanted = [*options.outcome, *(options.factors or [options.arm]), options.block]
    wanted += [options.cluster, options.subgroup, options.weights, options.received]
    columns = open_columns(options, [*wanted, *options.adjust])
    check_format(columns.sheet)
    if is_balanced(columns.sheet) and options.adjustment != "cross_fit":
        if options.draws:
            raise ValueError(
                "This design was balanced, so shuffles do not apply. Leave out --draws."
            )
        message = (
            "This design was balanced. Pass --adjustment cross_fit and --adjust its covariates."
        )
        warnings.warn(message, jtn.DataWarning, stacklevel=1)
    if options.factors and options.control:
        raise ValueError("With factors, name their low levels instead: --factors a=no,b=no.")
    if options.factors:
        arm = {name: columns.labels(name) for name in options.factors}
        lows = {name: low for name, low in options.factors.items() if low}
        control = {name: find_label("level", low, arm[name]) for name, low in lows.items()}
    else:
        arm = columns.labels(options.arm)
        control = options.control and find_label("arm", options.control, arm)
    fit = jtn.analyze(
        {name: columns.numbers(name) for name in options.outcome},
        arm,
        columns.labels(options.block),
        control=control,
        contrast=_contrast(options.contrast, arm),
        adjust=read_covariates(columns, options.adjust, options.categorical, None) or None,
        neighbours=read_covariates(columns, options.neighbours, options.categorical, "Fill it in.")
        or None,
        cluster=options.cluster and columns.labels(options.cluster),
        subgroup=options.subgroup and columns.labels(options.subgroup),
        weights=options.weights and columns.numbers(options.weights),
        received=options.received and columns.numbers(options.received),
        null=options.null if len(options.null) > 1 else options.null[0],
        **{name: getattr(options, name) for name in _PASSED_ON},
    )
    if options.out:
        table = fit.columns()
        # Not every format holds infinity, so the end of an unbounded interval is left blank.
        cells = zip(*table.values(), strict=True)
        rows = [[None if cell in (-math.inf, math.inf) else cell for cell in row] for row in cells]
        write_sheet(options.out, Sheet(list(table), rows, []), options.overwrite)
    write_figure(options.plot, fit.plot, options.overwrite)
    write_figure(options.half_normal, fit.plot_half_normal, options.overwrite)
    print(fit.to_json() if options.json else fit.to_latex() if options.latex else fit)


_PASSED_ON = (*_CHOICES, "order", "joint", "draws", "seed", "alpha")


def _contrast(texts: list[str] | None, arm: Any) -> Any:
    if texts is None or texts == ["pairs"]:
        return texts and "pairs"
    contrasts = {}
    for text in texts:
        name, colon, weights = text.partition(":")
        try:
            parsed = pairs(float)(weights) if colon and name not in contrasts else None
        except argparse.ArgumentTypeError:
            parsed = None
        if parsed is None:
            raise ValueError(
                f"Write --contrast {text!r} like 'gap:cash=1,control=-1', with a new name."
            )
        is_factorial = isinstance(arm, dict)
        contrasts[name] = {
            label if is_factorial else find_label("arm", label, arm): weight
            for label, weight in parsed.items()
        }
    return contrasts
