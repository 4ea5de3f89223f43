"""Labels of any type as integer codes, in natural order."""

import numbers
import re
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from jaxtuples._messages.text import unknown
from jaxtuples.numpy._inputs._columns import as_column, is_missing, named_columns, rows_of

_DIGITS = re.compile(r"[0-9]+")
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?")
# An exponent needs a sign or a point, since 1E2 may be a class or a well.
_AMOUNT = re.compile(r"([-+]?(?:\d*[.,]\d+(?:e[-+]?\d+)?|\d+(?:e[-+]\d+)?))\s*(\D*)", re.A | re.I)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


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
        if column.dtype.kind == "U":
            distinct, codes = _distinct_text(column)
        else:
            seen: dict[Any, int] = {}
            codes = np.array([seen.setdefault(label, len(seen)) for label in column.tolist()])
            distinct = np.empty(len(seen), column.dtype)
            distinct[codes] = column
        order = _natural_order(distinct.tolist())
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order))
        return cls(distinct[order], rank[codes])

    @classmethod
    def declared(
        cls, name: str, values: Any, rows: int | None = None, *, may_be_amounts: bool = False
    ) -> "Labels":
        """Levels in the order of an ordered categorical, or of amounts, or else natural order."""
        labels = cls.of(name, values, rows)
        if (categories := declared_order(values)) is not None:
            place = {category: index for index, category in enumerate(categories)}
            keys = [place.get(level, len(place)) for level in labels.levels.tolist()]
        elif not may_be_amounts or (keys := _amounts(labels.levels)) is None:
            return labels
        order = np.argsort(keys, stable=True)
        return cls(labels.levels[order], np.argsort(order)[labels.codes])

    @classmethod
    def of_rows(
        cls, name: str, values: Any, rows: int | None = None, *, declared: bool = False
    ) -> "Labels":
        """From a column, or from a table whose rows are the labels, such as 'wave=2 block=7'.

        The first column varies slowest. Each is in natural order, or else in its `declared` one.
        """
        read, columns = cls.declared if declared else cls.of, named_columns(name, values)
        if len(columns) < 2:
            return read(name, next(iter(columns.values()), ()), rows)
        parts, first, codes = {}, np.zeros(1, int), 0
        for title, column in columns.items():
            parts[title] = part = read(f"{name} column {title}", column, rows)
            rows, cell = len(part.codes), codes * len(part.levels) + part.codes
            _, first, codes = np.unique(cell, return_index=True, return_inverse=True)
        names = [
            [f"{title}={level}" for level in part.levels[part.codes[first]]]
            for title, part in parts.items()
        ]
        levels = np.array(list(map(" ".join, zip(*names, strict=True))), object)
        return cls(levels, np.asarray(codes))

    def position(self, kind: str, label: Any) -> int:
        """The code of `label`."""
        levels = self.levels.tolist()
        if label not in levels and str(label) in (texts := list(map(str, levels))):
            return texts.index(str(label))
        if label not in levels:
            raise ValueError(unknown(kind, label, levels))
        return levels.index(label)

    def with_first(self, code: int) -> "Labels":
        """The same labels, with one level moved to the front."""
        order = np.r_[code, np.delete(np.arange(len(self.levels)), code)]
        return Labels(self.levels[order], np.argsort(order)[self.codes])


def declared_order(values: Any) -> list[Any] | None:
    """The categories of an ordered categorical of pandas or Arrow, or of an Enum of polars."""
    if getattr(getattr(values, "type", None), "ordered", None) is True:
        chunks = getattr(values, "chunks", [values])
        return list(dict.fromkeys(c for chunk in chunks for c in chunk.dictionary.to_pylist()))
    dtype = getattr(values, "dtype", None)
    for holder in (dtype, values):
        if getattr(holder, "ordered", None) is True or type(holder).__name__ == "Enum":
            return list(getattr(holder, "categories", ()))
    return None


def _amounts(levels: Shaped[np.ndarray, " levels"]) -> list[float] | None:
    """The values of labels such as 1e-04, .5 or 0,25 mg, if all are amounts in one unit."""
    if levels.dtype.kind not in "OUT":
        return None
    values, units = [], set()
    for level in levels.tolist():
        if not (found := _AMOUNT.fullmatch(str(level))) or _THOUSANDS.fullmatch(found[1]):
            return None
        values.append(float(found[1].replace(",", ".")))
        units.add(found[2].casefold())
    return values if len(units) == 1 else None


def _distinct_text(column: Shaped[np.ndarray, " rows"]) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique`, in no particular order. Sorting hashes is much faster than sorting text."""
    letters = np.ascontiguousarray(column).view(np.uint32).reshape(len(column), -1)
    salts = np.random.default_rng(0).integers(2**64, size=letters.shape[1], dtype=np.uint64)
    hashes, codes = np.unique(np.einsum("rl,l->r", letters, salts), return_inverse=True)
    distinct = np.empty(len(hashes), column.dtype)
    distinct[codes] = column
    if (distinct[codes] == column).all():
        return distinct, codes
    return np.unique(column, return_inverse=True)


def _natural_order(labels: list[Any]) -> Int[np.ndarray, " labels"]:
    """Numbers by value, and then text in which digits count as numbers."""
    texts, values = list(map(str, labels)), list(map(_value, labels))
    keys = [
        _DIGITS.sub(_by_length, text.casefold()) if value is None else value
        for text, value in zip(texts, values, strict=True)
    ]
    order = []
    for is_text in (False, True):  # Apart, since keys of one type sort faster than tuples.
        part = [index for index, value in enumerate(values) if (value is None) == is_text]
        if len({keys[index] for index in part}) < len(part):
            part.sort(key=texts.__getitem__)
        order += sorted(part, key=keys.__getitem__)
    return np.array(order)


def _value(label: Any) -> Any:
    """The number that a label is or spells, if any."""
    if not isinstance(label, str) and isinstance(label, numbers.Real):
        return label
    if _NUMBER.fullmatch(text := str(label)):
        return float(text) if "." in text else int(text)
    return None


def _by_length(digits: re.Match[str]) -> str:
    """Digits that sort as their number does, and before any letter."""
    number = digits[0].lstrip("0")
    return f"\0{len(number):04}{number}"
