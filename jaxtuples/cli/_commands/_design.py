"""Match the units of a baseline file into blocks, and assign their arms."""

import argparse
import dataclasses
import functools
from pathlib import Path
from typing import Any

import jaxtuples.numpy as jtn
from jaxtuples.cli._assignment_file import read_role
from jaxtuples.cli._files import (
    FIGURES,
    TABLES,
    Columns,
    check_copy,
    check_target,
    check_totals,
    fold,
    is_label,
    write_copy,
    write_figure,
)
from jaxtuples.cli._options import (
    add_covariate_options,
    add_file_options,
    names,
    one_or_more,
    open_columns,
    pairs,
    possible_titles,
)
from jaxtuples.matching import METHODS, METRICS

EXAMPLE = "schools.csv --covariates pupils,poverty --arms control,cash --seed 7 --out assigned.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add = parser.add_argument
    add("--covariates", type=names, required=True, metavar="A,B", help="columns to match on")
    arms = parser.add_mutually_exclusive_group(required=True).add_argument
    arms(
        "--arms", type=pairs(int, 1), metavar="A=2,B", help="labels, control first, and any counts"
    )
    levels = pairs(lambda text: [level.strip() for level in text.split(":")], ("0", "1"))
    arms("--factors", type=levels, metavar="A=LOW:HIGH,B", help="names, with any levels")
    add("--seed", type=int, required=True, metavar="S", help="a whole number that fixes the draw")
    add("--out", type=Path, required=True, metavar="FILE", help="the input, with block and arm")
    add("--replicates", type=int, default=1, metavar="R", help="times that a block holds each arm")
    add("--runs", type=int, metavar="R", help="use a minimum-aberration fraction of this many arms")
    add("--generators", type=names, default=[], metavar="D=A:B:C", help="or name the fraction")
    add("--block-size", type=int, metavar="B", help="give up interactions for blocks this small")
    add("--strata", type=names, default=[], metavar="A,B", help="columns that no block mixes")
    add("--cluster", metavar="A,B", help="give everyone with the same values here one arm")
    add("--id", metavar="COLUMN", help="unit ids, which make the order of the rows irrelevant")
    add_covariate_options(parser)
    add("--weights", type=pairs(float), metavar="A=2,B=0.5", help="weights of covariates")
    add("--missing", choices=("raise", "impute"), default="raise", help="for missing covariates")
    add("--method", choices=METHODS, default="auto", help="the matcher")
    add("--metric", choices=METRICS, default="mahalanobis", help="the distance between units")
    add("--balance", action="store_true", help="also make the arms' covariate totals agree")
    add("--prefix", default="", metavar="TEXT", help="put before the names of the new columns")
    add("--plot", type=Path, metavar="FILE", help="draw the balance")
    add_file_options(parser)


def run(options: argparse.Namespace) -> None:
    """Assign, write the file, and print the balance."""
    check_target(options.out, TABLES, options.overwrite)
    check_target(options.plot, FIGURES, options.overwrite, spare=options.file)
    for labels in [options.arms] if options.arms else options.factors.values():
        if not all(map(is_label, labels)) or len(set(map(fold, labels))) < len(labels):
            raise ValueError(
                f"{', '.join(labels)} would not read back as distinct labels. Rename them."
            )
    wanted = [*options.covariates, *options.strata, *possible_titles(options.cluster), options.id]
    columns = open_columns(options, wanted, most_rows=jtn.MOST_UNITS)
    check_copy(options.out, columns.sheet)
    titles = ["block", "arm", *(options.factors or ()), *jtn.Record.TITLES]
    titles = [options.prefix + title for title in titles]
    if taken := [title for title in titles if columns.sheet.has(title) or titles.count(title) > 1]:
        raise ValueError(f"There is already a column {taken[0]}. Rename it, or pass --prefix.")
    check_totals(columns, options.covariates)
    asked = _asked(options, columns)
    read = functools.cache(functools.partial(read_role, columns, asked, is_complete=True))
    plan = jtn.design(**asked.arguments(read))
    added = dict(zip(titles, jtn.assignment_columns(plan).values(), strict=True))
    labels = [*asked.strata, *asked.cluster, *asked.id]
    labels += [title for title, x in read("covariates").items() if isinstance(x, jtn.Categories)]
    write_copy(options.out, options.file, columns, added, labels, options.overwrite)
    write_figure(options.plot, plan.balance.plot, options.overwrite)
    print(f"{plan}\n\nWrote {options.out}.")


def _asked(options: argparse.Namespace, columns: Columns) -> jtn.Record:
    settings: dict[str, Any] = vars(options) | {
        **{name: getattr(options, name) or {} for name in ("arms", "factors", "weights")},
        "rows": len(columns.sheet.lines),
        "cluster": one_or_more(columns, options.cluster),
        "id": [options.id] if options.id else [],
        "carried": False,
    }
    return jtn.Record(**{f.name: settings[f.name] for f in dataclasses.fields(jtn.Record)})
