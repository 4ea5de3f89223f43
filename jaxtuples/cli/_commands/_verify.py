"""`verify`: an assignment file against its design, drawn again."""

import argparse
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from jaxtuples._messages.text import counted, format_table, listing
from jaxtuples.cli._assignment_file import Assigned
from jaxtuples.cli._commands._cache import use_cache
from jaxtuples.cli._files import Columns, find_label, note
from jaxtuples.cli._input import open_columns
from jaxtuples.numpy import Record

_DIFFERS, _MOST_SHOWN = 1, 200
_ROUNDING = 1e-6  # Stata may keep a covariate in single precision.


def run(options: argparse.Namespace) -> int:
    """The exit status is 1 if any row differs."""
    columns = open_columns(options, [Record.DESIGN])
    if (found := Assigned.of(columns, options.prefix)) is None:
        raise ValueError(
            "This file has no record of its design. For a file of format 1, run design again with "
            "its seed and matcher, and compare."
        )
    if problem := found.lost() or found.repeated():
        raise ValueError(f"{problem} Every unit takes part in the matching, so give each one row.")
    use_cache()
    rows = sorted(row for wave in found.waves(columns) for row in _not_as_drawn(*wave))
    if not rows:
        seeds = [record.seed for record in found.records]
        drawn = f"in {len(seeds)} waves, with seeds" if len(seeds) > 1 else "with seed"
        print(f"All {found.record.last_row:,} rows are as drawn {drawn} {listing(seeds)}.")
        return 0
    shown = [[str(cell) for cell in row] for row in rows[:_MOST_SHOWN]]
    print(format_table(["line", "column", "in the file", "as drawn"], shown, labels=4))
    lines = len({line for line, *_ in rows})
    print(f"\nNot as drawn: {counted(lines, 'row')}. A change to a covariate would do this too.")
    return _DIFFERS


def _not_as_drawn(wave: Assigned, columns: Columns) -> Iterator[tuple[int, str, str, str]]:
    plan = wave.drawn_again(columns)
    if wave.record.carried:
        _compare_copies(columns, wave)
    drawn = {"block": plan.block, "arm": plan.arm, **plan.factors}
    if wave.record.seed < 10**15:  # A spreadsheet may round a longer one.
        drawn[Record.SEED] = np.full(wave.record.rows, wave.record.seed)
    for name, values in drawn.items():
        yield from _differences(columns, wave.prefix + name, values)


def _compare_copies(columns: Columns, found: Assigned) -> None:
    """Warn of ids and covariates in the file that are not those which the design was given."""
    for title, copy in (found.read(columns, "id") | found.read(columns, "covariates")).items():
        if columns.sheet.has(title) and (rows := _moved(columns, title, np.asarray(copy))).any():
            lines = listing(sorted(np.array(columns.sheet.lines)[rows].tolist()))
            note(
                f"Column {title} is not what the design was given, on line {lines}. Unless it was "
                "recoded, the assignment may have been joined to the wrong rows."
            )


def _moved(columns: Columns, title: str, copy: np.ndarray) -> Bool[np.ndarray, " rows"]:
    """The rows in which a column differs from its copy, unless it is written in other terms."""
    if copy.dtype == object:
        own = columns.labels(title, merge=False, required=False)
        return (own != copy) & (set(own) - {None} <= set(copy))
    try:
        return ~np.isclose(columns.numbers(title), copy, rtol=_ROUNDING, atol=0, equal_nan=True)
    except ValueError:
        return np.zeros(len(copy), bool)


def _differences(
    columns: Columns, title: str, drawn: np.ndarray
) -> list[tuple[int, str, str, str]]:
    labels, expected = columns.labels(title, required=False), drawn.astype(str).tolist()
    present = list(filter(None, dict.fromkeys(labels)))
    spelt = {label: label for label in expected}
    for label in spelt.keys() - set(present):  # A spreadsheet may have turned 1.0 into 1.
        spelt[label] = find_label(label, present) or label
    return [
        (line, title, have or "", want)
        for line, have, want in zip(columns.sheet.lines, labels, expected, strict=True)
        if have != spelt[want]
    ]
