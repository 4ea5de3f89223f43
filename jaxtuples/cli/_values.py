"""Cells as numbers or labels. What could be read two ways is refused."""

import collections
import functools
import re
import unicodedata
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from jaxtuples._text import listing, unknown
from jaxtuples.cli._sheet import Sheet, fold, tidy
from jaxtuples.numpy import DataWarning

_NO_LABEL = {"", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL"}
_NO_NUMBER = re.compile(r"|\.[a-z]?|#?n/?a|<na>|nan|null|none")
_TRUTHS = {"true": 1.0, "false": 0.0}
_ROWS_OF_EVIDENCE = 1000


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}([{group} '\u2019][0-9]{{3}})+"
    return re.compile(rf"[-+]?(({whole})([{point}][0-9]*)?|[{point}][0-9]+)(e[-+]?[0-9]+)?")


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _read(text: str, point: str) -> float | None:
    """The number that tidy, lower-case text stands for with this decimal mark, if any."""
    text = text.replace("\u2212", "-")
    if _NUMBERS[point].fullmatch(text):
        return float(re.sub(rf"[^-+0-9e{point}]", "", text).replace(",", "."))
    return np.nan if _NO_NUMBER.fullmatch(text) else _TRUTHS.get(text)


def _marks(texts: Any) -> set[str]:
    """The decimal marks that some of the texts can only be read with."""
    fitting = (
        [m for m in _NUMBERS if _read(t, m) is not None] for t in texts if "," in t or "." in t
    )
    return {marks[0] for marks in fitting if len(marks) == 1}


class Columns:
    """A sheet's columns, read for a purpose."""

    def __init__(self, sheet: Sheet, decimal: str | None = None):
        self.sheet, self._decimal = sheet, decimal

    def numbers(self, name: str) -> Float[np.ndarray, " rows"]:
        """NaN where a value is missing."""
        cells = self.sheet.column(name)
        texts = {cell: fold(cell) for cell in cells if not isinstance(cell, int | float)}
        point = self._point(name, set(texts.values()))
        values = {cell: _read(text, point) for cell, text in texts.items()}
        numbers = [values.get(cell, cell) for cell in cells]
        if None in values.values():
            row = numbers.index(None)
            raise ValueError(
                f"Column {name} must hold numbers with {point!r} as the decimal mark, but line "
                f"{self.sheet.lines[row]} has {tidy(cells[row])!r}. Correct it, or leave it blank."
            )
        return np.array(numbers, float)

    def labels(self, name: str, *, merge: bool = True, required: bool = True) -> np.ndarray:
        """Text, and None where a label is missing. Stray spellings join the commonest."""
        shown = self._value_labels(name)
        spell = functools.cache(lambda cell: _label(shown.get(cell, cell)))
        labels = [spell(cell) for cell in self.sheet.column(name)]
        counts = collections.Counter(filter(None, labels))
        if merge and len(set(counts.values())) > 1:  # Equally common labels are meant to differ.
            labels = _merge(name, labels, counts)
        result = np.array(labels, object)
        return self.complete(name, result, "Give every row one.") if required else result

    def covariate(self, name: str, categorical: bool) -> Shaped[np.ndarray, " rows"]:
        """Numbers if most of the values look like them, and otherwise labels."""
        texts = [fold(cell) for cell in self.sheet.column(name)[:_ROWS_OF_EVIDENCE]]
        present = [text for text in texts if not _NO_NUMBER.fullmatch(text)]
        numeric = sum(
            not re.search("[a-df-z]", text) and bool(re.search("[0-9]", text)) for text in present
        )
        shown = self._value_labels(name)
        is_coded = bool(shown) and set(self.sheet.column(name)) <= {None, *shown}
        if categorical or is_coded or numeric < len(present) / 2:
            return self.labels(name, required=False)
        return self.numbers(name)

    def complete(self, name: str, values: np.ndarray, remedy: str) -> np.ndarray:
        """`values`, if none is missing."""
        absent = np.equal(values, np.array(None)) if values.dtype == object else np.isnan(values)
        if absent.any():
            lines = listing(np.array(self.sheet.lines)[absent].tolist())
            raise ValueError(f"Column {name} has no value on line {lines}. {remedy}")
        return values

    def _value_labels(self, name: str) -> dict[Any, str]:
        return self.sheet.value_labels.get(self.sheet.header[self.sheet.index(name)], {})

    def _point(self, name: str, texts: set[str]) -> str:
        if self._decimal:
            return self._decimal
        if marks := _marks(texts):
            return max(marks)
        doubtful = sorted(
            t for t in texts if re.search("[0-9][.,][0-9]", t) and _read(t, ".") is not None
        )
        if not doubtful:
            return "."
        rows = self.sheet.rows[:_ROWS_OF_EVIDENCE]
        marks = _marks({fold(cell) for row in rows for cell in row if isinstance(cell, str)})
        used = {mark for mark in _NUMBERS if any(mark in text for text in doubtful)}
        if len(used) == 1 and (
            marks == used or (used == {"."} and "," not in marks and self.sheet.delimiter == ",")
        ):
            return used.pop()
        raise ValueError(
            f"In column {name}, the mark in {doubtful[0]!r} could be for decimals or thousands. "
            "Pass --decimal . or --decimal , to say which marks decimals."
        )


def find_label(kind: str, typed: str, labels: Any) -> str:
    """The label that a user means, whatever its letter case."""
    known = list(dict.fromkeys(labels))
    matches = [label for label in known if label == _label(typed)]
    matches = matches or [label for label in known if fold(label) == fold(_label(typed))]
    if len(matches) != 1:
        raise ValueError(unknown(kind, typed, sorted(known)))
    return matches[0]


def _label(cell: Any) -> str | None:
    text = re.sub(r"^(-?[0-9]+)[.,](0{1,2}|0{4,})$", r"\1", tidy(cell))
    return None if text in _NO_LABEL else re.sub(r"^'(?=[-+=@])", "", text)


def _merge(name: str, labels: list[Any], counts: collections.Counter[str]) -> list[Any]:
    @functools.cache
    def stem(label: str) -> str:
        return unicodedata.normalize("NFKC", label).casefold().rstrip(".")

    usual: dict[str, str] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label.swapcase())):
        usual.setdefault(stem(label), label)
    strays = {label: usual[stem(label)] for label in counts if label != usual[stem(label)]}
    if strays:
        changes = listing([f"{stray!r} as {label!r}" for stray, label in strays.items()], 4)
        warnings.warn(f"In column {name}, reading {changes}.", DataWarning, stacklevel=1)
    return [strays.get(label, label) for label in labels]


def is_label(text: str) -> bool:
    """Whether `text` would be read back as a label, and not as a missing value."""
    return _label(text) is not None
