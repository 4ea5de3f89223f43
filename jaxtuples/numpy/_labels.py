"""Labels of any type as integer codes, in natural order."""

import numbers
import re
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from jaxtuples._text import unknown
from jaxtuples.numpy._columns import as_column, is_missing, rows_of

_DIGITS = re.compile(r"[0-9]+")
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?")


class Labels(NamedTuple):
    """`levels[codes]` is the column as it was given."""

    levels: Shaped[np.ndarray, " levels"]
    codes: Int[np.ndarray, " rows"]

    @classmethod
    def of(cls, name: str, values: Any, rows: int | None = None) -> "Labels":
        """Levels in natural order, so that block2 comes before block10."""
        column = as_column(name, values, rows)
        if (absent := is_missing(column)).any():
            raise ValueError(f"{name} is missing in {rows_of(absent)}. Give every row a label.")
        if column.dtype.kind not in "OUT":
            return cls(*np.unique(column, return_inverse=True))
        seen: dict[Any, int] = {}
        codes = np.array([seen.setdefault(label, len(seen)) for label in column.tolist()])
        order = [seen[label] for label in sorted(seen, key=_natural)]
        levels = np.empty(len(seen), column.dtype)
        levels[codes] = column
        return cls(levels[order], np.argsort(order)[codes])

    def position(self, kind: str, label: Any) -> int:
        """The code of `label`."""
        levels = self.levels.tolist()
        if label not in levels:
            raise ValueError(unknown(kind, label, levels))
        return levels.index(label)

    def with_first(self, code: int) -> "Labels":
        """The same labels, with one level moved to the front."""
        order = np.r_[code, np.delete(np.arange(len(self.levels)), code)]
        return Labels(self.levels[order], np.argsort(order)[self.codes])


def _natural(label: Any) -> tuple[Any, ...]:
    text = str(label)
    if not isinstance(label, str) and isinstance(label, numbers.Real):
        return 0, label, text
    if _NUMBER.fullmatch(text):
        return 0, float(text) if "." in text else int(text), text
    return 1, _DIGITS.sub(_by_length, text.casefold()), text


def _by_length(digits: re.Match[str]) -> str:
    """Digits that sort as their number does, and before any letter."""
    number = digits[0].lstrip("0")
    return f"\0{len(number):04}{number}"
