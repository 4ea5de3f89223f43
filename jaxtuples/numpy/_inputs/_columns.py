"""Users' columns and tables, from any library, as NumPy arrays."""

import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxtuples._messages.text import listing


class DataWarning(UserWarning):
    """The result stands, but something about the data or the method deserves a look."""


def warn(message: str) -> None:
    """Warn at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("jaxtuples", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def as_array(values: Any) -> Shaped[np.ndarray, "..."]:
    """Any array-like. Missing entries become NaN or None, and no label is turned into text."""
    if getattr(getattr(values, "dtype", None), "names", None):
        fields = named_columns("The array", values).values()
        return np.column_stack([as_array(field).astype(object) for field in fields])
    if hasattr(getattr(values, "type", None), "index_type"):  # Arrow would turn nulls into labels.
        values = values.cast(values.type.value_type)
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    if hasattr(values, "__array__"):
        return np.asarray(values)
    if hasattr(values, "__dlpack__"):
        return np.from_dlpack(values)
    objects = np.array(values, object)
    kinds = set(map(type, objects.flat))
    is_uniform = len(kinds) == 1 and issubclass(kinds.pop(), str | int | float | np.generic)
    return np.array(values) if is_uniform else objects


def as_column(name: str, values: Any, rows: int | None = None) -> Shaped[np.ndarray, " rows"]:
    """One value for each row."""
    column = as_array(values)
    column = column[:, 0] if column.shape[1:] == (1,) else column
    if column.ndim != 1 or not len(column):
        raise ValueError(f"{name} must be one column of values, but has shape {column.shape}.")
    if rows is not None and len(column) != rows:
        raise ValueError(f"{name} has {len(column):,} values, not {rows:,}. Give one for each row.")
    return column


def as_table(name: str, values: Any, rows: int | None = None) -> dict[str, np.ndarray]:
    """Named columns from a data frame, a mapping, a matrix or one column."""
    columns = named_columns(name, values)
    if not columns:
        raise ValueError(f"{name} has no columns.")
    table = {}
    for title, column in columns.items():
        table[title] = as_column(title, column, rows)
        rows = len(table[title])
    return table


def named_columns(name: str, values: Any) -> dict[str, Any]:
    """A table's columns, each in the type that it came in."""
    if (titles := _titles(name, values)) is not None:
        if len(set(map(str, titles))) < len(titles):
            raise ValueError(f"{name} has two columns of the same name. Rename one.")
        read = _decoded if isinstance(values, np.ndarray) else lambda column: column
        return {str(title): read(values[title]) for title in titles}
    if (array := as_array(values)).ndim == 2:
        return {f"{name}{index + 1}": column for index, column in enumerate(array.T)}
    title = getattr(values, "name", None)
    return {title if isinstance(title, str) and title else name: values}


def _titles(name: str, values: Any) -> list[Any] | None:
    """Of a mapping, a structured array, or a table of Arrow, pandas or polars."""
    if isinstance(values, Mapping):
        return list(values)
    if isinstance(values, np.ndarray):
        return list(values.dtype.names) if values.dtype.names else None
    if hasattr(type(values), "collect"):
        raise ValueError(f"{name} is a lazy table. Call its collect() first.")
    if hasattr(type(values), "column_names"):  # On the type: pandas makes attributes of columns.
        return list(values.column_names)
    return list(values.columns) if hasattr(values, "columns") else None


def _decoded(field: np.ndarray) -> np.ndarray:
    """Structured arrays often hold their text as bytes."""
    if field.dtype.kind != "S":
        return field
    text = np.char.decode(np.asarray(field), errors="backslashreplace")
    return np.ma.array(text, mask=field.mask) if isinstance(field, np.ma.MaskedArray) else text


def is_missing(column: Shaped[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """None, NaN, NaT and pandas' NA."""
    if column.dtype != object:
        return column != column
    return np.fromiter(map(_is_absent, column), bool, len(column))


def _is_absent(value: Any) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA is neither equal nor unequal to itself.
        return True


def as_numbers(name: str, column: Shaped[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """float64, with NaN where a value is missing."""
    if column.dtype.kind not in "biufOUT":
        raise ValueError(f"{name} must hold real numbers, not {column.dtype}. Convert it first.")
    numbers, present = np.full(len(column), np.nan), ~is_missing(column)
    try:
        numbers[present] = column[present].astype(float)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} must hold numbers: {error}. Correct that value, or make it NaN if missing."
        ) from None
    if np.isinf(numbers).any():
        raise ValueError(
            f"{name} is infinite in {rows_of(np.isinf(numbers))}. Correct that, or make it NaN."
        )
    return numbers


def rows_of(selected: Bool[np.ndarray, " rows"]) -> str:
    """Such as 'rows 3, 17 (counted from 0)'."""
    rows = np.flatnonzero(selected).tolist()
    return f"row{'s' * (len(rows) > 1)} {listing(rows)} (counted from 0)"


def check_alignment(*inputs: Any) -> None:
    """Warn of pandas objects that hold the same rows in different orders."""
    indexes = [item.index for item in inputs if hasattr(getattr(item, "index", None), "equals")]
    if any(not i.equals(indexes[0]) and set(i) == set(indexes[0]) for i in indexes[1:]):
        warn(
            "The pandas inputs have the same index in different orders. Rows are matched by "
            "position, not by index: sort them alike, or pass NumPy arrays."
        )
