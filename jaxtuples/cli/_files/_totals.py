"""Noticing a row of totals under a table, which would pass for a unit."""

import contextlib
import re

import numpy as np

from jaxtuples.cli._files._sheet import fold, note
from jaxtuples.cli._files._values import Columns

_WORDS = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|gesamt|mean|average|overall|итого)\b:?")
_LAST_ROWS, _FEWEST_SUMMED = 3, 4


def check_totals(columns: Columns, names: list[str]) -> None:
    """Refuse a last row that is called a total and is one, and warn of one that is either."""
    sheet, values = columns.sheet, []
    for name in names:
        with contextlib.suppress(ValueError):  # Not numbers.
            values.append(columns.numbers(name))
    for row in range(max(len(sheet.lines) - _LAST_ROWS, _FEWEST_SUMMED), len(sheet.lines)):
        is_named = any(_WORDS.fullmatch(fold(column[row])) for column in sheet.columns)
        is_sum = any(_is_sum(each[:row], each[row]) for each in values)
        message = f"Line {sheet.lines[row]} looks like a total, and not a unit."
        if is_named and is_sum:
            raise ValueError(f"{message} Remove it.")
        if is_named or is_sum:
            note(f"{message} If it is one, remove it.")


def _is_sum(above: np.ndarray, value: float) -> bool:
    is_many = np.count_nonzero(np.nan_to_num(above)) >= _FEWEST_SUMMED
    is_large = is_many and abs(value) > 2 * np.nanmax(np.abs(above))
    return bool(is_large and np.isclose(np.nansum(above), value, 1e-3))
