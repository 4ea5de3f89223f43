"""Match the units of a baseline file into blocks, and assign their arms."""

import argparse
import dataclasses
from pathlib import Path

import jaxtuples.numpy as jtn
from jaxtuples.cli._options import (
    add_covariate_options,
    add_file_options,
    names,
    open_columns,
    pairs,
    read_covariates,
)
from jaxtuples.cli._sheet import Sheet, fold
from jaxtuples.cli._values import is_label
from jaxtuples.cli._write import FIGURES, TABLES, check_target, write_figure, write_sheet
from jaxtuples.matching._geometry import METRICS
from jaxtuples.matching._matcher import METHODS
from jaxtuples.numpy._columns import warn

FORMAT_VERSION = 1
SEED, MATCHER, FORMAT = "jaxtuples_seed", "jaxtuples_matcher", "jaxtuples_format"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("--covariates", type=names, required=True, metavar="A,B", help="columns to match on")
    arms = parser.add_mutually_exclusive_group(required=True).add_argument
    arms("--arms", type=pairs(int, 1), metavar="A=2,B", help="labels, with any counts in a block")
    levels = pairs(lambda text: text.split(":"), ("0", "1"))
    arms("--factors", type=levels, metavar="A=LOW:HIGH,B", help="names, with any two levels")
    add("--seed", type=int, required=True, metavar="S")
    add("--out", type=Path, required=True, metavar="FILE", help="the input, with block and arm")
    add("--replicates", type=int, default=1, metavar="R", help="times that a block holds each arm")
    add("--strata", type=names, default=[], metavar="A,B", help="columns that no block mixes")
    add("--id", metavar="COLUMN", help="unit ids, which make the order of the rows irrelevant")
    add_covariate_options(parser)
    add("--weights", type=pairs(float), metavar="A=2,B=0.5", help="weights of covariates")
    add("--missing", choices=("raise", "impute"), default="raise", help="for missing covariates")
    add("--method", choices=METHODS, default="auto", help="the matcher")
    add("--metric", choices=METRICS, default="mahalanobis")
    add("--balance", action="store_true", help="also make the arms' covariate totals agree")
    add("--prefix", default="", metavar="TEXT", help="put before the names of the new columns")
    add("--plot", type=Path, metavar="FILE", help="draw the balance")
    add_file_options(parser)


def run(options: argparse.Namespace) -> None:
    """Assign, write the file, and print the balance."""
    check_target(options.out, TABLES, options.overwrite)
    check_target(options.plot, FIGURES, options.overwrite)
    for labels in [options.arms] if options.arms else options.factors.values():
        if not all(map(is_label, labels)) or len(set(map(fold, labels))) < len(labels):
            raise ValueError(
                f"{', '.join(labels)} would not read back as distinct labels. Rename them."
            )
    columns = open_columns(options, [*options.covariates, *options.strata, options.id])
    titles = ["block", "arm", *(options.factors or ()), SEED, MATCHER, FORMAT]
    titles = [options.prefix + title for title in titles]
    if taken := [title for title in titles if columns.sheet.has(title) or titles.count(title) > 1]:
        raise ValueError(f"There is already a column {taken[0]}. Rename it, or pass --prefix.")
    remedy = "Fill it in, or pass --missing impute." if options.missing == "raise" else None
    plan = jtn.design(
        read_covariates(columns, options.covariates, options.categorical, remedy),
        options.arms,
        seed=options.seed,
        factors=options.factors,
        replicates=options.replicates,
        strata={title: columns.labels(title) for title in options.strata} or None,
        ids=options.id and columns.labels(options.id, merge=False),
        weights=options.weights,
        missing=options.missing,
        method=options.method,
        metric=options.metric,
        balance=options.balance,
    )
    sheet = columns.sheet
    for loss in sheet.losses:
        warn(f"{loss} Keep the original file.")
    added = zip(*(v.tolist() for v in (plan.block, plan.arm, *plan.factors.values())), strict=True)
    # The seed is text, since a spreadsheet would round a long number.
    record = (
        str(plan.seed),
        f"{plan.method}/{plan.metric}" + "/balanced" * plan.balanced,
        FORMAT_VERSION,
    )
    rows = [[*row, *new, *record] for row, new in zip(sheet.rows, added, strict=True)]
    result = dataclasses.replace(sheet, header=sheet.header + titles, rows=rows)
    verbatim = len(sheet.header) if sheet.delimiter else 0
    write_sheet(options.out, result, options.overwrite, verbatim=verbatim)
    write_figure(options.plot, plan.balance.plot, options.overwrite)
    print(f"{plan}\n\nWrote {options.out}.")


def check_format(sheet: Sheet) -> None:
    """Refuse an assignment file from a later release."""
    for title in sheet.header:
        versions = (
            {fold(cell) for cell in sheet.column(title)} if fold(title).endswith(FORMAT) else ()
        )
        if any(version.isdigit() and int(version) > FORMAT_VERSION for version in versions):
            raise ValueError("A later release of jaxtuples wrote this file. Upgrade to read it.")


def is_balanced(sheet: Sheet) -> bool:
    """Whether the file records a balanced design."""
    records = (sheet.column(title) for title in sheet.header if fold(title).endswith(MATCHER))
    return any(fold(cell).endswith("/balanced") for cells in records for cell in set(cells))
