"""Numeric and categorical covariates as one matrix."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxtuples._messages.text import listing, unknown
from jaxtuples.numpy._inputs._columns import (
    as_numbers,
    as_table,
    is_missing,
    named_columns,
    rows_of,
    warn,
)
from jaxtuples.numpy._inputs._labels import Labels

_MOST_LEVELS, _MOST_COLUMNS = 100, 500
_COLLINEAR = 1e-8


class Covariates(NamedTuple):
    """Columns of numbers, their names, and the user's column that each came from."""

    values: Float[np.ndarray, "rows columns"]
    names: tuple[str, ...]
    sources: tuple[str, ...]

    @classmethod
    def of(
        cls, name: str, given: Any, rows: int | None = None, categorical: Collection[str] = ()
    ) -> "Covariates":
        """Text and categoricals become one indicator for each level. Missing values are NaN."""
        table, originals = as_table(name, given, rows), named_columns(name, given)
        categorical = [categorical] if isinstance(categorical, str) else list(categorical)
        if strays := [title for title in categorical if title not in table]:
            raise ValueError(unknown("covariate", strays[0], list(table)))
        columns = []
        for title, column in table.items():
            if title in categorical or _is_categorical(title, column, originals[title]):
                columns += [(*pair, title) for pair in _indicators(title, column)]
            else:
                columns.append((as_numbers(title, column), title, title))
        if len(columns) > _MOST_COLUMNS:
            raise ValueError(
                f"{name} makes {len(columns):,} columns, and the limit is {_MOST_COLUMNS}. Keep "
                "the covariates that predict the outcome, with units in rows."
            )
        values, names, sources = zip(*columns, strict=True)
        return cls(np.column_stack(values), names, sources)

    def complete(self, remedy: str) -> "Covariates":
        """These covariates, if none is missing."""
        if (absent := np.isnan(self.values)).any():
            titles = list(dict.fromkeys(np.array(self.sources)[absent.any(0)]))
            rows = rows_of(absent.sum(1) > 0)
            raise ValueError(f"Covariate {listing(titles)} is missing in {rows}. {remedy}")
        return self

    def imputed(self, among: Bool[np.ndarray, " rows"] | bool = True) -> "Covariates":
        """Medians for missing values, and an indicator for each covariate with any in `among`."""
        absent = np.isnan(self.values)
        if absent.all(0).any():
            raise ValueError(f"{self.sources[absent.all(0).argmax()]} has no values. Leave it out.")
        gaps = {
            title: gap
            for title, gap in zip(self.sources, absent.T & among, strict=True)
            if gap.any()
        }
        filled = np.where(absent, np.nanmedian(self.values, 0), self.values)
        return Covariates(
            np.column_stack([filled, *gaps.values()]),
            (*self.names, *(f"{title} missing" for title in gaps)),
            (*self.sources, *gaps),
        )

    def warn_if_redundant(self) -> None:
        """Name the covariates that are constant, or that follow from the ones before them."""
        shifted = np.subtract(self.values, self.values[0], order="F")  # Each column is contiguous.
        centred = shifted - shifted.mean(0)
        centred /= np.where((largest := np.abs(centred).max(0)) > 0, largest, 1)
        basis, informative, varying = np.empty((0, len(centred))), set(), set()
        for title, column in zip(self.sources, centred.T, strict=True):
            residual = column - (basis @ column) @ basis
            varying |= {title} if column.any() else set()
            if (length := np.linalg.norm(residual)) > _COLLINEAR * np.linalg.norm(column):
                basis = np.vstack([basis, residual / length])
                informative.add(title)
        titles = list(dict.fromkeys(self.sources))
        if constant := [title for title in titles if title not in varying]:
            warn(f"These covariates are constant, so they add nothing: {listing(constant)}.")
        if collinear := [title for title in titles if title in varying - informative]:
            warn(f"These covariates are collinear with those before them: {listing(collinear)}.")


def imputed(x: Any) -> dict[str, Float[np.ndarray, " rows"]]:
    """The columns that `design` makes of `x` with `missing="impute"`."""
    filled = Covariates.of("x", x).imputed()
    return dict(zip(filled.names, filled.values.T, strict=True))


def _is_categorical(title: str, column: np.ndarray, original: Any) -> bool:
    kind = getattr(original, "dtype", getattr(original, "type", ""))  # Arrow has no dtype.
    if str(kind).lower().startswith(("categor", "enum", "dictionary")):
        return True
    if column.dtype.kind not in "OUT":
        return False
    values = column[~is_missing(column)].tolist()
    words = [value for value in values if isinstance(value, str)]
    if sum(map(_reads_as_number, words)) + len(values) - len(words) > len(values) / 2 and words:
        stray = next((word for word in words if not _reads_as_number(word)), words[0])
        raise ValueError(
            f"Covariate {title} looks numeric but holds text, such as {stray!r}. Convert it to "
            "numbers, or name it in categorical=."
        )
    return bool(words)


def _reads_as_number(word: str) -> bool:
    try:
        return bool(np.isfinite(float(word)))
    except ValueError:
        return False


def _indicators(title: str, column: np.ndarray) -> list[tuple[np.ndarray, str]]:
    if not (present := ~is_missing(column)).any():
        return [(np.full(len(column), np.nan), title)]
    labels, codes = Labels.of(title, column[present]), np.zeros(len(column))
    if len(labels.levels) > _MOST_LEVELS:
        raise ValueError(
            f"Covariate {title} has {len(labels.levels):,} categories, and the limit is "
            f"{_MOST_LEVELS}. Merge some, or use it as strata."
        )
    codes[present] = labels.codes
    pairs = [
        (np.where(present, codes == code, np.nan), f"{title}={level}")
        for code, level in enumerate(labels.levels)
    ]
    return pairs[1:] if len(pairs) == 2 else pairs
