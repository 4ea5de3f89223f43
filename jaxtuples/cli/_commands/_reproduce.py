"""`reproduce`: the paper's tables, printed and written."""

import argparse
import contextlib
import functools
import itertools
from pathlib import Path
from typing import Any

import jax

from jaxtuples._checking.shapes import one_of
from jaxtuples._system.atomic import write_atomically
from jaxtuples.cli._cluster import joined
from jaxtuples.cli._commands._cache import use_cache
from jaxtuples.cli._files import note, write_figure
from jaxtuples.cli._input import open_columns
from jaxtuples.cli._paths import FIGURES, check_target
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

_COLUMNS = {"schools": (*SCHOOL_COVARIATES, SCHOOL_OUTCOME), "ghana": GHANA_DUMMIES + GHANA_NUMBERS}


def run(options: argparse.Namespace) -> None:
    """Compute, print and write the tables. Files that exist are replaced."""
    use_cache()
    with joined() if options.distributed else contextlib.nullcontext():
        _reproduce(options)


def _reproduce(options: argparse.Namespace) -> None:
    data = dict(_read(options, path) for path in options.data)
    names, settings = _tables(options, data), _settings(options)
    for folder in filter(None, (options.out, options.checkpoint)):
        folder.mkdir(parents=True, exist_ok=True)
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
        if "ghana" not in data:
            note("Tables 7, 9 and 11 are left out: they need the Ghana file, given with --data.")
        return [name for name, kind in DATA_OF.items() if kind != "ghana" or kind in data]
    if data and (kind := DATA_OF[options.table]) not in data:
        raise ValueError(f"{options.table} takes {f'the {kind} file' if kind else 'no --data'}.")
    if options.covariates and options.table not in SIMULATED:
        raise ValueError(f"--covariates is for {', '.join(SIMULATED)}.")
    return [options.table]


def _settings(options: argparse.Namespace) -> Settings:
    covariates = sorted(set(itertools.chain(*options.covariates or [COVARIATES])))
    for count in covariates:
        one_of("--covariates", count, range(1, len(SCHOOL_COVARIATES) + 1))
    drawn = [setting[0] for setting in CURVES]
    if options.table in ("all", "power-curves") and not set(drawn) & set(covariates):
        raise ValueError(f"The power curves need --covariates to include one of {drawn}.")
    return Settings(
        seed=options.seed,
        replications=options.replications,
        covariates=covariates,
        checkpoint=options.checkpoint,
    )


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
