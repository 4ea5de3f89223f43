"""The columns that a design was drawn from, and the copies of them that a table carries.

A copy is text behind a mark, so that no program takes it for a number and rounds it: the last bit
of a covariate can decide a tie. A missing value is the mark alone.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from jaxtyping import Shaped

from jaxtuples.numpy._inputs import Covariates, Labels, as_table, is_missing
from jaxtuples.numpy._recording._record import MOST_LETTERS, ROLES, Record, Role

_MARK = "_"


class Categories:
    """Labels that are taken as categories, even where they look like numbers.

    With an `order`, they are an ordered categorical.
    """

    dtype = "category"

    def __init__(self, labels: Shaped[np.ndarray, " rows"], order: list[str] | None = None):
        self._labels, self.categories, self.ordered = labels, order, order is not None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self._labels


@dataclasses.dataclass(frozen=True, eq=False)
class Baseline:
    """A design's own copy of its columns, by role and name, and the pandas index that they had.

    Covariates are float64 or `Categories`.
    """

    tables: dict[Role, dict[str, Any]]
    index: Any

    @classmethod
    def of(cls, x: Any, coded: Covariates, strata: Any, cluster: Any, ids: Any) -> "Baseline":
        """From the arguments of `design`, and the covariates that it made of `x`."""
        numbers = {
            title: values
            for name, title, values in zip(coded.names, coded.sources, coded.values.T, strict=True)
            if name == title
        }

        def copied(name: str, values: Any) -> dict[str, np.ndarray]:
            table = {} if values is None else as_table(name, values, len(coded.values))
            return {title: column.copy() for title, column in table.items()}

        tables: dict[Role, dict[str, Any]] = {
            "covariates": {
                title: numbers[title] if title in numbers else Categories(column.copy())
                for title, column in as_table("x", x).items()
            },
            "strata": copied("strata", strata),
            "cluster": copied("cluster", cluster),
            "id": copied("ids", ids),
        }
        indexes = (index for given in (x, strata, cluster, ids) for index in _indexes(given))
        return cls(tables, next(indexes, None))

    def read(self, role: Role) -> dict[str, Any]:
        """The columns of one role."""
        return self.tables[role]

    def titles(self) -> dict[str, Any]:
        """The fields of the record that name these columns."""
        categorical = [t for t, c in self.read("covariates").items() if isinstance(c, Categories)]
        return {role: list(self.read(role)) for role in ROLES} | {"categorical": categorical}

    @property
    def is_counted(self) -> bool:
        """Whether the rows had no index other than 0, 1, 2 and so on."""
        return self.index is None or self.index.tolist() == list(range(len(self.index)))

    def check_order(self, name: str, given: Any) -> None:
        """Refuse pandas objects whose index has the design's rows, or its ids, in another order."""
        ids = self.read("id")
        for index in _indexes(given):
            labels = index.tolist()
            rows = list(range(len(labels))) if self.index is None else self.index.tolist()
            named = [column.tolist() for column in ids.values()]
            known = [ids[index.name].tolist()] if index.name in ids else [rows, *named]
            if labels not in known and set(labels) in map(set, known):
                raise ValueError(
                    f"The index of {name} has the design's rows in another order, and rows are "
                    "matched by position. Put them in the design's order with .loc or "
                    ".sort_index(), or pass .to_numpy() if they are in it already."
                )

    def carrying(self, record: Record) -> dict[str, Any]:
        """The columns with which a table holds the record and needs no others to draw it again."""
        cells, weights = {}, dict(record.weights)
        for role in ROLES:
            for title, copy in record.copies(role).items():
                column = self.read(role)[title]
                if role == "covariates" and not isinstance(column, Categories):
                    cells[copy] = [_MARK + repr(v) if v == v else _MARK for v in column.tolist()]
                    continue
                cells[copy], respelt = _label_cells(title, np.asarray(column), record.wave.rows)
                if role == "covariates":  # A weight may name one level.
                    weights = {respelt.get(name, name): value for name, value in weights.items()}
        return cells | dataclasses.replace(record, carried=True, weights=weights).columns()


def carried_column(title: str, cells: Sequence[str], *, is_numeric: bool) -> np.ndarray:
    """The numbers or labels in a carried copy."""
    try:
        if not all(cell.startswith(_MARK) for cell in cells):
            raise ValueError
        texts = [unquote(cell[1:]) for cell in cells]
        if is_numeric:
            return np.array([float(text or "nan") for text in texts])
    except ValueError:
        raise ValueError(
            f"Column {title} was edited. Restore it from the plan's data frame."
        ) from None
    return np.array([text or None for text in texts], object)


def _label_cells(title: str, column: np.ndarray, first: int) -> tuple[list[str], dict[str, str]]:
    """The cells, and new names for the levels where their ranks had to stand in for them.

    Ranks count from `first`, so that no two waves share one.
    """
    labels = Labels.of(title, column[present := ~is_missing(column)])
    texts, ranks = [f"{level}" for level in labels.levels], np.arange(len(labels.levels))
    quoted, respelt = [quote(text, safe="") for text in texts], {}
    # The draw depends on the levels' order, which as text can differ: 1e-05 comes after 0.1.
    is_in_order = (Labels.of(title, np.array(texts, object)).codes == ranks).all()
    if not (is_in_order and all(0 < len(text) < MOST_LETTERS for text in quoted)):
        quoted = list(map(str, (first + ranks).tolist()))
        respelt = {f"{title}={text}": f"{title}={rank}" for rank, text in enumerate(texts, first)}
    cells = np.full(len(column), _MARK, object)
    cells[present] = np.array([_MARK + text for text in quoted], object)[labels.codes]
    return cells.tolist(), respelt


def _indexes(given: Any) -> list[Any]:
    """Those of a pandas object, or of the ones in a mapping."""
    parts = given.values() if isinstance(given, Mapping) else [given]
    return [part.index for part in parts if hasattr(getattr(part, "index", None), "equals")]
