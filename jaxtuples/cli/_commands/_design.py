"""`design`: from a baseline file to an assignment file."""

import argparse
import dataclasses
import functools
from typing import Any

import jaxtuples.numpy as jtn
from jaxtuples.cli._assignment_file import read_role
from jaxtuples.cli._commands._cache import use_cache
from jaxtuples.cli._files import (
    Columns,
    check_copy,
    check_totals,
    fold,
    is_label,
    write_copy,
    write_figure,
)
from jaxtuples.cli._input import one_or_more, open_columns, possible_titles


def run(options: argparse.Namespace) -> None:
    """Assign, write the file, and print the balance."""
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
    arguments = asked.arguments(read)
    use_cache()
    plan = jtn.design(**arguments)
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
