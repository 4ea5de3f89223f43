"""`analyze`: from a file's columns to the table of effects."""

import argparse
import difflib
import functools
import math
import re
from typing import Any

import jaxtuples.numpy as jtn
from jaxtuples._checking.choices import CHOICES
from jaxtuples.cli._arguments import pairs
from jaxtuples.cli._assignment_file import Assigned
from jaxtuples.cli._commands._cache import use_cache
from jaxtuples.cli._files import Columns, Sheet, check_totals, fold, note, write_figure, write_sheet
from jaxtuples.cli._input import one_or_more, open_columns, possible_titles, read_covariates

_PASSED_ON = (*CHOICES, "quantile", "order", "joint", "draws", "seed", "invert", "alpha")
# Slips and other languages' spellings, but no other words, such as black or clock.
_LIKE_BLOCK = re.compile(r"bll?o*c*k|blcok|bolck|lbock|bloque|bloc")


def run(options: argparse.Namespace) -> None:
    """Analyse, print, and write any files."""
    wanted = [*options.outcome, *(options.factors or [options.arm or "arm"]), *options.adjust]
    wanted += [options.subgroup, options.weights, options.received, options.per, jtn.Record.DESIGN]
    wanted += [*possible_titles(options.cluster), *possible_titles(options.block or "block")]
    columns = open_columns(options, wanted)
    blocks = one_or_more(columns, options.block)
    assigned = Assigned.of(columns, options.prefix, blocks)
    arm, control, source = _arms(options, columns, assigned)
    given = {
        "event": _event(options.event, options.outcome),
        "control": control,
        "contrast": _contrast(options.contrast, columns, source),
        "adjust": read_covariates(columns, options.adjust, options.categorical, None) or None,
        "neighbours": read_covariates(
            columns, options.neighbours, options.categorical, "Fill it in."
        )
        or None,
        "cluster": {t: columns.labels(t) for t in one_or_more(columns, options.cluster)} or None,
        "subgroup": options.subgroup and _ordered(columns, options.subgroup),
        "weights": options.weights and columns.numbers(options.weights),
        "received": options.received and columns.outcome(options.received),
        "per": options.per and {options.per: columns.outcome(options.per)},
        "null": _null(options.null, is_factorial=source is None),
        **{name: getattr(options, name) for name in _PASSED_ON},
    }
    given = {name: value for name, value in given.items() if value is not None}
    if assigned is None:
        check_totals(columns, options.outcome)
    else:
        _check_rows(options, assigned)
        if assigned.record.balance and options.draws and assigned.record.wave.number == 1:
            given["design"] = _drawing(columns, assigned)
        given = jtn.follow(assigned.record, functools.partial(assigned.read, columns), arm, **given)
    outcomes = {name: columns.outcome(name) for name in options.outcome}
    block = _blocks(options, columns, blocks, assigned)
    use_cache()
    fit = jtn.analyze(outcomes, arm, block, **given)
    if options.out:
        table = fit.columns()
        # Not every format holds infinity, so the end of an unbounded interval is left blank.
        cells = [
            [None if c in (-math.inf, math.inf) else c for c in each] for each in table.values()
        ]
        write_sheet(options.out, Sheet(list(table), cells, [0] * len(fit.names)), options.overwrite)
    write_figure(options.plot, fit.plot, options.overwrite)
    write_figure(options.half_normal, fit.plot_half_normal, options.overwrite)
    print(fit.to_json() if options.json else fit.to_latex() if options.latex else fit)


def _arms(
    options: argparse.Namespace, columns: Columns, assigned: Assigned | None
) -> tuple[Any, Any, str | None]:
    """The arms or factors, the control or low levels, and the column if there is just one."""
    record, prefix = (
        (assigned.record, assigned.prefix) if assigned else (None, options.prefix or "")
    )
    recorded = {prefix + name: low for name, low in record.bases.items()} if record else {}
    factors = options.factors or ({} if options.arm else dict.fromkeys(recorded, ""))
    if options.control and not options.factors and factors:
        is_arm = columns.find(f"{prefix}arm", options.control, required=False)
        factors = {} if is_arm else factors
    if not factors:
        title = options.arm or f"{prefix}arm"
        control = options.control
        if control is None and record and fold(title) == fold(f"{prefix}arm"):
            # A fraction may lack the arm that has every factor at its base level.
            control = columns.find(title, record.control, required=not record.generators)
        return _ordered(columns, title), control and columns.find(title, control), title
    lows, by_title = {}, {fold(title): low for title, low in recorded.items()}
    for name, typed in factors.items():
        if ":" in typed and not columns.find(name, typed, required=False):
            typed, others = typed.split(":", 1)
            is_one = columns.find(name, others, required=False)
            for level in [] if is_one else others.split(":"):
                columns.find(name, level)
        if low := typed or options.control or by_title.get(fold(name)):
            lows[name] = columns.find(name, low)
    return {name: _ordered(columns, name) for name in factors}, lows, None


def _blocks(
    options: argparse.Namespace, columns: Columns, titles: list[str], assigned: Assigned | None
) -> Any:
    prefix = assigned.prefix if assigned else options.prefix or ""
    title, has = f"{prefix}block", columns.sheet.has
    if options.no_blocks:
        return None
    if titles or assigned or has(title) or has(prefix + jtn.Record.SEED):
        return {name: _ordered(columns, name) for name in titles or [title]}
    alike = filter(_LIKE_BLOCK.search, map(fold, columns.sheet.header))
    if near := difflib.get_close_matches(fold(title), list(alike), 1):
        raise ValueError(
            f"There is no column {title}. Did you mean {near[0]!r}? Name the blocks with --block, "
            "or pass --no-blocks."
        )
    note(
        f"There is no column {title}, so the units are taken to be completely randomized. Name "
        "any blocks or strata with --block, or confirm this with --no-blocks."
    )
    return None


def _check_rows(options: argparse.Namespace, assigned: Assigned) -> None:
    record = assigned.record
    if (repeats := assigned.repeated()) and not (
        options.cluster or record.cluster or options.subgroup
    ):
        raise ValueError(
            f"{repeats} Keep one row for each, or pass --cluster {assigned.prefix}{record.ROW} if "
            "they are its members."
        )
    if lost := assigned.lost():
        note(f"{lost} That hides attrition. Keep them, with no outcome, and pass --missing.")


def _drawing(columns: Columns, assigned: Assigned) -> Any:
    """The design, matched again from the file, with its rows in the file's order."""
    if lost := assigned.lost():
        raise ValueError(
            f"{lost} Every unit took part in the balancing, which a randomization test repeats. "
            "Restore those rows, with no outcome, and pass --missing available."
        )
    use_cache()
    ((wave, rows),) = assigned.waves(columns)
    return wave.drawn_again(rows)._for_rows(assigned.numbers - 1)


def _event(texts: list[str] | None, outcomes: list[str]) -> Any:
    """The labels for all the outcomes, or those of each by its name."""
    own, titles = {}, {fold(name): name for name in outcomes}
    for name, equals, label in (text.partition("=") for text in texts or ()):
        if equals and fold(name) in titles:
            own.setdefault(titles[fold(name)], []).append(label)
    if own and sum(map(len, own.values())) < len(texts or ()):
        raise ValueError("Name the outcome in every --event, as in --event Y=LABEL, or in none.")
    return own or texts


def _null(given: list[float] | dict[str, float], *, is_factorial: bool) -> Any:
    if isinstance(given, list) and len(given) > 1 and is_factorial:
        raise ValueError("Give a factorial's nulls by the effects' names, as in --null A=1,A:B=2.")
    return given[0] if isinstance(given, list) and len(given) == 1 else given


def _ordered(columns: Columns, title: str) -> Any:
    labels = columns.labels(title)
    return labels if (order := columns.order(title)) is None else jtn.Categories(labels, order)


def _contrast(texts: list[str] | None, columns: Columns, title: str | None) -> Any:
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
        contrasts[name] = {
            columns.find(title, label) if title else label: weight
            for label, weight in parsed.items()
        }
    return contrasts
