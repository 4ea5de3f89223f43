"""Outcomes as people keep them: numbers, yes and no, other labels, and codes that have labels."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtuples._messages.text import counted, listing, unknown
from jaxtuples.numpy._inputs._columns import as_column, as_numbers, is_missing, warn
from jaxtuples.numpy._inputs._labels import Labels

_YES = ("y", "true", "t", "ja", "oui", "si", "sí", "sì", "sim", "да", "wahr", "vrai")
_NO = ("n", "false", "f", "nein", "nee", "nej", "non", "não", "nao", "нет", "falsch", "faux")
_SYNONYMS: dict[str, str] = {word: "yes" if word in _YES else "no" for word in _YES + _NO}
_BLANK = re.compile(r"\s*(|\.[a-z]?|#?n/?a|<na>|nan|null)\s*", re.I)
_NO_ANSWER = re.compile(
    r"(do ?n.?t|do(es)? not|does ?n.?t) know|dk|unknown|not (known|applicable|asked|stated)|n/?a"
    r"|refus(ed|al)( to answer)?|(declined|prefer not) to (say|answer)|no answer|missing"
)
_NUMBERED = re.compile(r"[\[(]?(-?\d+)(?:[\]).:]|\s*[-=]|\s)\s*([^\W\d].*)")  # As in "1. Yes".


class Event(NamedTuple):
    """How a column of labels was read as 1 and 0.

    Attributes:
        column: Its name.
        labels: Those that count as 1.
        others: Those that count as 0.
    """

    column: str
    labels: tuple[str, ...]
    others: tuple[str, ...]

    def _describe(self) -> str:
        """A line for the foot of a table."""
        against = f", and 0 for {listing(self.others)}" * bool(self.others)
        return f"{self.column} counts as 1 for {listing(self.labels)}{against}."


class Outcome(NamedTuple):
    """A column as numbers, with NaN where it is missing, and any event that they indicate."""

    values: Float[np.ndarray, " rows"]
    event: Event | None = None


class _Answer(NamedTuple):
    """One distinct value: as it is shown, its words in a standard spelling, and its number."""

    label: str
    words: str | None
    code: float | None

    @classmethod
    def of(cls, value: Any) -> "_Answer":
        if isinstance(value, bool | np.bool_):
            return cls(str(value), "yes" if value else "no", float(value))
        code, label = _number(value), _codebook(value).get(value)
        if label is None and code is not None:
            return cls(f"{code:.15g}", None, code)
        label = " ".join(str(value if label is None else label).split())
        words = label.casefold().rstrip(".")
        if numbered := _NUMBERED.fullmatch(words):
            code, words = float(numbered[1]) if code is None else code, numbered[2]
            if len(words) == 1:  # A unit, as in "5 y".
                return cls(label, words, code)
        return cls(label, _SYNONYMS.get(words, words), code)


def as_outcome(
    name: str, values: Any, rows: int | None = None, event: Any = None, *, takes_event: bool = True
) -> Outcome:
    """Numbers as they are, and labels as 1 for the `event`, which is yes unless it is named.

    Args:
        name: What messages call the column.
        values: The column. A number with a mapping `value_labels` is a labelled code.
        rows: How many values there must be.
        event: A label or a code, or several of them.
        takes_event: Whether the user has an `event=` for this column, which messages may advise.
    """
    column = as_column(name, values, rows)
    if event is None and not _has_labels(column):
        return Outcome(as_numbers(name, column))
    numbers, present = np.full(len(column), np.nan), ~is_missing(column)
    if not present.any():
        return Outcome(numbers)
    levels, codes = Labels.of(name, column[present])
    cells = levels.tolist()
    answers = [_Answer.of(cell) for cell in cells]
    wanted = [] if event is None else list(map(_Answer.of, _several(event)))
    is_blank = np.array([isinstance(c, str) and bool(_BLANK.fullmatch(c)) for c in cells])
    is_evasive = _evasive(answers, wanted) & ~is_blank
    given = [answers[level] for level in np.flatnonzero(~is_blank & ~is_evasive)]
    if event is None:
        ones = _plain(name, given, _codebook(cells[0]), column, takes_event)
    else:
        ones = _named(name, given, wanted)
    if is_evasive.any():
        labels = listing([repr(answers[level].label) for level in np.flatnonzero(is_evasive)])
        count = counted(int(is_evasive[codes].sum()), "row")
        warn(f"In {name}, {labels} is read as missing, in {count}. To count it, relabel it.")
    scores = np.array([a.code if ones is None else a in ones for a in answers], float)
    numbers[present] = np.where(is_blank | is_evasive, np.nan, scores)[codes]
    if ones is None:
        return Outcome(as_numbers(name, numbers))
    others = [answer for answer in given if answer not in ones]
    return Outcome(numbers, Event(name, _labels(ones) or ("yes",), _labels(others)))


def _has_labels(column: np.ndarray) -> bool:
    if column.dtype.kind not in "OUT":
        return column.dtype == bool
    cells = column[~is_missing(column)].tolist()
    is_boolean = all(isinstance(cell, bool | np.bool_) for cell in cells)
    return is_boolean or any(
        _number(cell) is None if isinstance(cell, str) else _codebook(cell) for cell in cells
    )


def _evasive(answers: list[_Answer], wanted: list[_Answer]) -> np.ndarray:
    """Answers such as "don't know", unless they are the event or a point within a scale."""
    found = [_is_no_answer(a) and not any(_means(w, a) for w in wanted) for a in answers]
    scale = [a for a in answers if not _is_no_answer(a)]
    is_scale = not wanted and all(a.words not in (None, "yes", "no") for a in scale)
    points = [a.code for a in scale if is_scale and a.code is not None]
    low, high = min(points, default=0), max(points, default=0)
    is_within = [a.code is not None and low < a.code < high for a in answers]
    return np.array(found) & ~np.array(is_within)


def _plain(
    name: str, given: list[_Answer], codebook: dict[Any, str], column: np.ndarray, takes_event: bool
) -> list[_Answer] | None:
    """The answers that are plainly the event, or None for codes that are to be averaged."""
    if all(answer.words in ("yes", "no") for answer in given):
        return [answer for answer in given if answer.words == "yes"]
    labelled = [answer for answer in given if answer.words]
    example = f"event={next((a for a in given if a.words == 'yes'), given[-1]).label!r}"
    if codebook:
        if labelled == given and {answer.code for answer in given} == {0, 1}:
            return [answer for answer in given if answer.code]
        known = {code: _Answer.of(label) for code, label in codebook.items()}
        points = {code: a.words for code, a in known.items() if not _is_no_answer(a)}
        has_strays = set(points.values()) == {"yes", "no"} and max(points) - min(points) == 1
        if len(given) < 2 or (2 * len(labelled) <= len(given) and not has_strays):
            return None
        if not (has_strays or (len(points) == len(given) == 2 and takes_event)):
            ends = " to ".join(f"{a.code:g} ({a.label})" for a in (given[0], given[-1]))
            advice = f" For the share of one label instead, pass {example}." * takes_event
            warn(f"The codes of {name} are averaged, as a scale from {ends}.{advice}")
            return None
    elif 2 * len(labelled) < len(given):
        as_numbers(name, column)  # Numbers with a slip, which this names.
    remedy = "Give it as numbers, or as yes and no."
    if takes_event:
        remedy = f"Name the one that counts as 1, as in {example}."
        remedy += " The others count as 0, so blank any that mean missing." * (len(given) > 2)
    raise ValueError(
        f"{name} must hold numbers, or yes and no, but has the labels "
        f"{listing(_labels(given))}. {remedy}"
    )


def _named(name: str, given: list[_Answer], wanted: list[_Answer]) -> list[_Answer]:
    if not wanted:
        raise ValueError(f"The event of {name} is empty. Name a label.")
    for event in wanted:
        never_happened = event.words == "yes" and all(a.words == "no" for a in given)
        if not (never_happened or any(_means(event, answer) for answer in given)):
            raise ValueError(
                f"For the event of {name}: {unknown('label', event.label, _labels(given))}"
            )
    return [answer for answer in given if any(_means(event, answer) for event in wanted)]


def _means(event: _Answer, answer: _Answer) -> bool:
    """Words decide where both have them, and otherwise the numbers do."""
    if event.words and answer.words:
        are_numbered = all(_NUMBERED.fullmatch(each.label) for each in (event, answer))
        return event.words == answer.words and (event.code == answer.code or not are_numbered)
    return event.code is not None and event.code == answer.code


def _is_no_answer(answer: _Answer) -> bool:
    return bool(answer.words and _NO_ANSWER.fullmatch(answer.words))


def _labels(answers: list[_Answer]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(answer.label for answer in answers))


def _several(event: Any) -> Iterable[Any]:
    return event if isinstance(event, list | tuple | set | np.ndarray) else [event]


def _codebook(value: Any) -> dict[Any, str]:
    return getattr(value, "value_labels", {})


def _number(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError):
        return None
