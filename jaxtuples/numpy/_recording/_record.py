"""The design as a table records it.

The record is a query string, which has no character that a spreadsheet, Stata or a CSV reader
treats specially. It goes in numbered pieces down one column, each piece many times over, so that
it fits any format's cells and outlives sorting and the loss of rows.
"""

import itertools
import random
import re
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple, get_args
from urllib.parse import parse_qs, urlencode

Role = Literal["covariates", "strata", "cluster", "id"]
Reader = Callable[[Role], dict[str, Any]]  # The columns that had this role in a design, by name.

ROLES: tuple[Role, ...] = get_args(Role)
MOST_LETTERS = 220  # In a cell. Old Stata files hold 244.
_PIECE = re.compile(r"([0-9a-f]{8}) ([0-9]+)of([0-9]+) (\S+)")
_COPIES, _MOST_ROWS = 4, 2000
_LISTS = (*ROLES, "categorical", "generators", "cluster_factors")
_SWITCHES = ("balance", "carried")


class Wave(NamedTuple):
    """A wave's number, and how many rows and blocks the earlier waves have."""

    number: int = 1
    rows: int = 0
    blocks: int = 0


FIRST_WAVE = Wave()


@dataclass(frozen=True, kw_only=True)
class Record:
    """The arguments of `design`, with the columns by name. `rows` is how many were assigned.

    Those columns are the table's own, unless it has `carried` copies of them. Labels of any type
    are read back as text.
    """

    VERSION: ClassVar = 3
    SEED: ClassVar = "jaxtuples_seed"
    MATCHER: ClassVar = "jaxtuples_matcher"
    FORMAT: ClassVar = "jaxtuples_format"
    DESIGN: ClassVar = "jaxtuples_design"
    ROW: ClassVar = "jaxtuples_row"
    TITLES: ClassVar = (SEED, MATCHER, FORMAT, DESIGN, ROW)

    rows: int
    seed: int
    covariates: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)
    arms: dict[Any, int] = field(default_factory=dict)
    factors: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    replicates: int = 1
    strata: list[str] = field(default_factory=list)
    cluster: list[str] = field(default_factory=list)
    id: list[str] = field(default_factory=list)
    weights: dict[str, float] = field(default_factory=dict)
    missing: Any = "raise"
    method: Any = "auto"
    metric: Any = "mahalanobis"
    balance: bool = False
    runs: int | None = None
    generators: list[str] = field(default_factory=list)
    block_size: int | None = None
    cluster_factors: list[str] = field(default_factory=list)
    wave: Wave = FIRST_WAVE
    carried: bool = False

    @property
    def version(self) -> int:
        """The oldest format that can hold it, so that older releases read what they can."""
        return self.VERSION if self.cluster_factors or self.wave.number > 1 else 2

    @property
    def last_row(self) -> int:
        """The number of its last row, counted over all the waves."""
        return self.wave.rows + self.rows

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

    def treatments(self) -> dict[str, Any]:
        """The arguments of `design` that say which arms there are, and who gets them together."""
        names = ("arms", "factors", "runs", "generators", "block_size", "cluster_factors")
        return {name: getattr(self, name) or None for name in names}

    def settings(self) -> dict[str, Any]:
        """Its other arguments that a later wave takes over."""
        names = ("replicates", "weights", "missing", "metric", "balance")
        return {name: getattr(self, name) for name in names}

    def arguments(self, read: Reader) -> dict[str, Any]:
        """Those with which `design` draws the assignment."""
        return {
            **self.treatments(),
            **self.settings(),
            "seed": self.seed,
            "method": self.method,
            "after": self.wave,
            "x": read("covariates"),
            "strata": read("strata") or None,
            "cluster": read("cluster") or None,
            "ids": read("id") or None,
        }

    def columns(self) -> dict[str, list[Any]]:
        """The columns that hold it."""
        # The seed is text, since a spreadsheet would round a long number.
        fixed = str(self.seed), f"{self.method}/{self.metric}", self.version
        # The row's number is last, since Excel may drop empty cells that end a line.
        numbers = range(self.wave.rows + 1, self.last_row + 1)
        cells = *([value] * self.rows for value in fixed), self._cells(), numbers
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
            "wave": self.wave if self.wave.number > 1 else None,
            **{name: "yes" * getattr(self, name) for name in _SWITCHES},
        }
        given = {name: value for name, value in fields.items() if value not in (None, "")}
        return urlencode(given, doseq=True)

    @classmethod
    def all_in(cls, cells: Iterable[str], title: str) -> list["Record"]:
        """Those in what is left of the column of pieces, which is called `title`, by wave."""
        pieces: dict[str, dict[int, str]] = {}
        for match in filter(None, map(_PIECE.fullmatch, cells)):
            pieces.setdefault(match[1], {})[int(match[2])] = match[4]
        texts = {check: "".join(each[i] for i in sorted(each)) for check, each in pieces.items()}
        if not texts or any(check != _checksum(text) for check, text in texts.items()):
            raise ValueError(
                f"The design's record in {title} is incomplete or was edited. Restore that column "
                "from the assignment file, or remove it."
            )
        records = (cls._parsed(parse_qs(text, keep_blank_values=True)) for text in texts.values())
        return sorted(records, key=lambda record: record.wave)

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
            wave=Wave(*map(int, fields.get("wave", ()))),
            **words,
        )

    def copies(self, role: Role) -> dict[str, str]:
        """For each column of this role, the title of its carried copy."""
        return {name: f"jaxtuples_{role}_{i}" for i, name in enumerate(getattr(self, role), 1)}


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"
