"""Reproduce the paper's tables and figures, beside the published values."""

import argparse
import functools
import itertools
from pathlib import Path
from typing import Any

import jax

from jaxtuples._atomic import write_atomically
from jaxtuples._checks import one_of, whole_number
from jaxtuples.cli._files import FIGURES, check_target, note, write_figure
from jaxtuples.cli._options import add_reading_options, open_columns, whole_numbers
from jaxtuples.paper import (
    COVARIATES,
    CURVES,
    DATA_OF,
    GHANA_DUMMIES,
    GHANA_NUMBERS,
    SCHOOL_COVARIATES,
    SCHOOL_OUTCOME,
    SIMULATED,
    Settings,
    draw_power_curves,
    reproduce,
)

EXAMPLE = "table3 --replications 500 --csv table3.csv"
_COLUMNS = {"schools": (*SCHOOL_COVARIATES, SCHOOL_OUTCOME), "ghana": GHANA_DUMMIES + GHANA_NUMBERS}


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
    add("--distributed", action="store_true", help="join the other hosts of a cluster job")
    add_reading_options(parser)


def run(options: argparse.Namespace) -> None:
    """Compute, print and write the tables. Files that exist are replaced."""
    if options.distributed:
        jax.distributed.initialize()
    data = dict(_read(options, path) for path in options.data)
    names, settings = _tables(options, data), _settings(options)
    for source in options.data or [None]:
        check_target(options.csv, (), overwrite=True, spare=source)
    check_target(options.plot, FIGURES, overwrite=True)
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
    plots = [options.plot]
    if options.out and "power-curves" in names:
        try:
            check_target(options.out / "power-curves.png", FIGURES, overwrite=True)
            plots.append(options.out / "power-curves.png")
        except ImportError as error:
            note(f"The figures are written as tables only. {error}")
    for table in reproduce(names, settings, data):
        if jax.process_index():
            continue
        print(table, end="\n\n" if options.table == "all" else "\n", flush=True)
        files = {options.csv: table.to_csv()} if options.csv else {}
        if options.out:
            files[options.out / f"{table.name}.csv"] = table.to_csv()
            files[options.out / f"{table.name}.txt"] = f"{table}\n"
        for path, text in files.items():
            write_atomically(path, text.encode(), overwrite=True)
        for path in plots if table.name == "power-curves" else ():
            write_figure(path, functools.partial(draw_power_curves, table), overwrite=True)


def _tables(options: argparse.Namespace, data: dict[str, Any]) -> list[str]:
    if options.table == "all":
        if not options.out or options.csv:
            raise ValueError("'all' writes a file for each table, so give --out DIR and no --csv.")
        if "ghana" not in data:
            note("Tables 7, 9 and 11 are left out: they need the Ghana file, given with --data.")
        return [name for name, kind in DATA_OF.items() if kind != "ghana" or kind in data]
    if data and (kind := DATA_OF[options.table]) not in data:
        raise ValueError(f"{options.table} takes {f'the {kind} file' if kind else 'no --data'}.")
    if options.covariates and options.table not in SIMULATED:
        raise ValueError(f"--covariates is for {', '.join(SIMULATED)}.")
    if options.plot and options.table != "power-curves":
        raise ValueError("--plot is for power-curves.")
    return [options.table]


def _settings(options: argparse.Namespace) -> Settings:
    covariates = sorted(set(itertools.chain(*options.covariates or [COVARIATES])))
    for count in covariates:
        one_of("--covariates", count, range(1, len(SCHOOL_COVARIATES) + 1))
    drawn = [setting[0] for setting in CURVES]
    if options.table in ("all", "power-curves") and not set(drawn) & set(covariates):
        raise ValueError(f"The power curves need --covariates to include one of {drawn}.")
    if options.seed not in range(2**32):
        raise ValueError(f"--seed must be from 0 to {2**32 - 1}, not {options.seed}.")
    if options.replications is not None:
        whole_number("--replications", options.replications, least=2)
    return Settings(seed=options.seed, replications=options.replications, covariates=covariates)


def _read(options: argparse.Namespace, path: Path) -> tuple[str, dict[str, Any]]:
    """Which file this is, and its columns."""
    columns = open_columns(options, list(itertools.chain(*_COLUMNS.values())), path=path)
    found = {kind: list(filter(columns.sheet.has, names)) for kind, names in _COLUMNS.items()}
    if not found[kind := max(found, key=lambda kind: len(found[kind]))]:
        raise ValueError(f"{path} has the columns of neither the schools file nor the Ghana file.")
    data = {name: columns.numbers(name) for name in found[kind]}
    if kind == "schools":
        return kind, {name: columns.complete(name, v, "Fill it in.") for name, v in data.items()}
    return kind, data | {"arm": [label.lower() for label in columns.labels("arm")]}
