"""The design as a table records it.

The record is a query string, which has no character that a spreadsheet, Stata or a CSV reader
treats specially. It goes in numbered pieces down one column, each piece many times over, so that
it fits any format's cells and outlives sorting and the loss of rows.
"""

import dataclasses
import itertools
import random
import re
import zlib
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Literal, get_args
from urllib.parse import parse_qs, urlencode

Role = Literal["covariates", "strata", "cluster", "id"]
Reader = Callable[[Role], dict[str, Any]]  # The columns that had this role in a design, by name.

ROLES: tuple[Role, ...] = get_args(Role)
MOST_LETTERS = 220  # In a cell. Old Stata files hold 244.
_PIECE = re.compile(r"([0-9a-f]{8}) ([0-9]+)of([0-9]+) (\S+)")
_COPIES, _MOST_ROWS = 4, 2000
_LISTS, _SWITCHES = (*ROLES, "categorical", "generators"), ("balance", "carried")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Record:
    """The arguments of `design`, with the columns by name. `rows` is how many were assigned.

    Those columns are the table's own, unless it has `carried` copies of them. Labels of any type
    are read back as text.
    """

    VERSION: ClassVar = 2
    SEED: ClassVar = "jaxtuples_seed"
    MATCHER: ClassVar = "jaxtuples_matcher"
    FORMAT: ClassVar = "jaxtuples_format"
    DESIGN: ClassVar = "jaxtuples_design"
    ROW: ClassVar = "jaxtuples_row"
    TITLES: ClassVar = (SEED, MATCHER, FORMAT, DESIGN, ROW)

    rows: int
    seed: int
    covariates: list[str]
    categorical: list[str]
    arms: dict[Any, int]
    factors: dict[str, tuple[Any, ...]]
    replicates: int
    strata: list[str]
    cluster: list[str]
    id: list[str]
    weights: dict[str, float]
    missing: Any
    method: Any
    metric: Any
    balance: bool
    runs: int | None
    generators: list[str]
    block_size: int | None
    carried: bool = False

    @property
    def bases(self) -> dict[str, Any]:
        """Each factor's base level."""
        return {name: levels[0] for name, levels in self.factors.items()}

    @property
    def control(self) -> Any:
        """An arm named control, or else the first, which has every factor at its base level."""
        first = " ".join(f"{name}={base}" for name, base in self.bases.items())
        usual = (arm for arm in self.arms if str(arm).strip().casefold() == "control")
        return next(usual, next(iter(self.arms), first))

    def arguments(self, read: Reader) -> dict[str, Any]:
        """Those with which `design` draws the assignment."""
        plain = ("seed", "replicates", "missing", "method", "metric", "balance", "runs")
        return {name: getattr(self, name) for name in (*plain, "block_size")} | {
            "x": read("covariates"),
            "arms": self.arms or None,
            "factors": self.factors or None,
            "strata": read("strata") or None,
            "cluster": read("cluster") or None,
            "ids": read("id") or None,
            "weights": self.weights or None,
            "generators": self.generators or None,
        }

    def columns(self) -> dict[str, list[Any]]:
        """The columns that hold it."""
        # The seed is text, since a spreadsheet would round a long number.
        fixed = str(self.seed), f"{self.method}/{self.metric}", self.VERSION
        # The row's number is last, since Excel may drop empty cells that end a line.
        cells = *([value] * self.rows for value in fixed), self._cells(), range(1, self.rows + 1)
        return dict(zip(self.TITLES, map(list, cells), strict=True))

    def _cells(self) -> list[str]:
        text = self._text()
        length = max(MOST_LETTERS, -(-len(text) // max(self.rows // _COPIES, 1)))
        parts = [text[start : start + length] for start in range(0, len(text), length)]
        pieces = [f"{_checksum(text)} {i}of{len(parts)} {part}" for i, part in enumerate(parts, 1)]
        # Scattered, so that no regular selection of the rows misses a piece.
        chosen = random.Random(0).sample(range(self.rows), min(self.rows, _MOST_ROWS))
        cells = [""] * self.rows
        for row, piece in zip(chosen, itertools.cycle(pieces)):
            cells[row] = piece
        return cells

    def _text(self) -> str:
        fields = vars(self) | {
            "arms": list(self.arms),
            "counts": list(self.arms.values()),
            "factors": list(self.factors),
            "lows": list(self.bases.values()),
            "highs": [high for _, *highs in self.factors.values() for high in highs],
            "steps": [len(levels) - 1 for levels in self.factors.values()],
            "weighted": list(self.weights),
            "weights": list(self.weights.values()),
            **{name: "yes" * getattr(self, name) for name in _SWITCHES},
        }
        given = {name: value for name, value in fields.items() if value not in (None, "")}
        return urlencode(given, doseq=True)

    @classmethod
    def of(cls, cells: Iterable[str], title: str) -> "Record":
        """From what is left of the column of pieces, which is called `title`."""
        found = filter(None, map(_PIECE.fullmatch, cells))
        pieces = {(match[1], int(match[2])): match[4] for match in found}
        if len(checks := {check for check, _ in pieces}) > 1:
            raise ValueError(
                f"This file holds the records of {len(checks)} designs. Take their rows apart. Or "
                f"remove the column {title}, and give by flags the control, any clusters or "
                "adjustment, and blocks that keep the designs apart, as in --block wave,block."
            )
        text = "".join(piece for _, piece in sorted(pieces.items()))
        if checks != {_checksum(text)}:
            raise ValueError(
                f"The design's record in {title} is incomplete or was edited. Restore that column "
                "from the assignment file, or remove it."
            )
        return cls._parsed(parse_qs(text, keep_blank_values=True))

    @classmethod
    def _parsed(cls, fields: dict[str, list[str]]) -> "Record":
        def many(*names: str) -> Any:
            return zip(*(fields.get(name, []) for name in names), strict=True)

        def one(name: str) -> Any:
            return fields.get(name, [None])[0]

        words: dict[str, Any] = {name: fields.get(name, []) for name in _LISTS}
        words |= {name: name in fields for name in _SWITCHES}
        words |= {name: one(name) for name in ("missing", "method", "metric")}
        words |= {name: int(one(name)) for name in ("rows", "seed", "replicates")}
        words |= {name: one(name) and int(one(name)) for name in ("runs", "block_size")}
        highs = iter(fields.get("highs", []))
        steps = map(int, fields.get("steps", itertools.repeat(1)))
        return cls(
            arms={arm: int(count) for arm, count in many("arms", "counts")},
            factors={
                name: (low, *itertools.islice(highs, next(steps)))
                for name, low in many("factors", "lows")
            },
            weights={name: float(weight) for name, weight in many("weighted", "weights")},
            **words,
        )

    def copies(self, role: Role) -> dict[str, str]:
        """For each column of this role, the title of its carried copy."""
        return {name: f"jaxtuples_{role}_{i}" for i, name in enumerate(getattr(self, role), 1)}


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"
