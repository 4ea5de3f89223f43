"""`design`: from a baseline file to an assignment file."""

import argparse
import dataclasses
import functools
from typing import Any

import jaxtuples.numpy as jtn
from jaxtuples.cli._assignment_file import Assigned, read_role
from jaxtuples.cli._commands._cache import use_cache
from jaxtuples.cli._files import (
    Columns,
    Part,
    check_copy,
    check_totals,
    fold,
    is_label,
    write_copy,
    write_figure,
    write_stack,
)
from jaxtuples.cli._input import one_or_more, open_columns, possible_titles

_UNASKED = jtn.Record(rows=0, seed=0)


def run(options: argparse.Namespace) -> None:
    """Assign, write the file, and print the balance."""
    for labels in [options.arms] if options.arms else (options.factors or {}).values():
        if not all(map(is_label, labels)) or len(set(map(fold, labels))) < len(labels):
            raise ValueError(
                f"{', '.join(labels)} would not read back as distinct labels. Rename them."
            )
    old, assigned = _earlier_file(options) if options.after else (None, None)
    asked = _asked(options, assigned.record if assigned else _UNASKED)
    wanted = [*asked.covariates, *asked.strata, *asked.id, *asked.cluster]
    columns = open_columns(
        options, [*wanted, *possible_titles(options.cluster)], most_rows=jtn.MOST_UNITS
    )
    asked = dataclasses.replace(
        asked, cluster=one_or_more(columns, options.cluster) or asked.cluster
    )
    check_copy(options.out, columns.sheet)
    prefix = assigned.prefix if assigned else options.prefix
    titles = [prefix + title for title in ("block", "arm", *asked.factors, *jtn.Record.TITLES)]
    if taken := [title for title in titles if columns.sheet.has(title) or titles.count(title) > 1]:
        remedy = "Give only the new rows, without it" if old else "Rename it, or pass --prefix"
        raise ValueError(f"There is already a column {taken[0]}. {remedy}.")
    check_totals(columns, asked.covariates)
    read = functools.cache(functools.partial(read_role, columns, asked, is_complete=True))
    arguments = asked.arguments(read)
    if old and assigned:
        blocks = int(old.complete(titles[0], old.numbers(titles[0]), "Restore it.").max())
        arguments["after"] = jtn.Earlier(
            assigned.record, blocks, functools.partial(assigned.read, old)
        )
    use_cache()
    plan = jtn.design(**arguments)
    added = dict(zip(titles, jtn.assignment_columns(plan).values(), strict=True))
    labels = [*asked.strata, *asked.cluster, *asked.id]
    labels += [title for title, x in read("covariates").items() if isinstance(x, jtn.Categories)]
    if old:
        before = Part(options.after, old, {}, list(filter(old.sheet.has, [*labels, *titles])))
        parts = [before, Part(options.file, columns, added, labels)]
        write_stack(options.out, parts, options.overwrite)
    else:
        write_copy(options.out, options.file, columns, added, labels, options.overwrite)
    write_figure(options.plot, plan.balance.plot, options.overwrite)
    print(f"{plan}\n\nWrote {options.out}{', with the rows of every wave' if old else ''}.")


def _earlier_file(options: argparse.Namespace) -> tuple[Columns, Assigned]:
    # --sheet is for the new rows. The record's column finds this file's sheet.
    reading = argparse.Namespace(**vars(options) | {"sheet": None})
    columns = open_columns(reading, [jtn.Record.DESIGN], path=options.after)
    if (assigned := Assigned.of(columns, options.prefix or None)) is None:
        if options.prefix:
            raise ValueError(
                f"{options.after} has no design with the prefix {options.prefix}. A new wave keeps "
                "the columns of the earlier ones, so give their prefix, or leave out --prefix."
            )
        raise ValueError(
            f"{options.after} has no record of its design. Give the file that design wrote. For "
            "one of format 1, run design again with its seed and matcher."
        )
    if problem := assigned.lost() or assigned.repeated():
        raise ValueError(
            f"In {options.after}: {problem} New rows must differ from all of them, and number "
            "their blocks on, so give each unit of every wave one row."
        )
    return columns, assigned


def _asked(options: argparse.Namespace, otherwise: jtn.Record) -> jtn.Record:
    """What the flags say, and where they are silent what the other record does."""
    flags: dict[str, Any] = vars(options) | {"id": options.id and [options.id], "cluster": None}
    names = [field.name for field in dataclasses.fields(jtn.Record)]
    given = {name: flags[name] for name in names if flags.get(name) not in (None, [])}
    if options.arms or options.factors:
        given = {name: getattr(_UNASKED, name) for name in _UNASKED.treatments()} | given
    given |= {"balance": options.balance or otherwise.balance, "carried": False}
    return dataclasses.replace(otherwise, **given)
