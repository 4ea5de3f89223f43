"""The design as the assignment file records it.

The record is a query string, which has no character that a spreadsheet, Stata or a CSV reader
treats specially. It goes in numbered pieces down one column, each piece many times over, so that
it fits any format's cells and outlives sorting and the loss of rows.
"""

import dataclasses
import itertools
import random
import re
import zlib
from typing import Any
from urllib.parse import parse_qs, urlencode

from jaxtuples.cli._files import Sheet, fold, tidy

FORMAT_VERSION = 2
SEED, MATCHER, FORMAT = "jaxtuples_seed", "jaxtuples_matcher", "jaxtuples_format"
ROW, DESIGN = "jaxtuples_row", "jaxtuples_design"

_PIECE = re.compile(r"([0-9a-f]{8}) ([0-9]+)of([0-9]+) (\S+)")
_LETTERS, _COPIES, _MOST_ROWS = 220, 4, 2000  # Old Stata files hold 244 letters.
_LISTS = ("covariates", "categorical", "strata", "generators")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Record:
    """The arguments of `design`, with the columns by name. `rows` is how many were assigned."""

    rows: int
    seed: int
    covariates: list[str]
    categorical: list[str]
    arms: dict[str, int]
    factors: dict[str, tuple[str, ...]]
    replicates: int
    strata: list[str]
    cluster: str | None
    id: str | None
    weights: dict[str, float]
    missing: Any
    method: Any
    metric: Any
    balance: bool
    runs: int | None
    generators: list[str]
    block_size: int | None

    def cells(self) -> list[str]:
        """The column that holds it."""
        text = self._text()
        length = max(_LETTERS, -(-len(text) // max(self.rows // _COPIES, 1)))
        parts = [text[start : start + length] for start in range(0, len(text), length)]
        check = f"{zlib.crc32(text.encode()):08x}"
        pieces = [f"{check} {i}of{len(parts)} {part}" for i, part in enumerate(parts, 1)]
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
            "lows": [low for low, *_ in self.factors.values()],
            "highs": [high for _, *highs in self.factors.values() for high in highs],
            "steps": [len(levels) - 1 for levels in self.factors.values()],
            "weighted": list(self.weights),
            "weights": list(self.weights.values()),
            "balance": "yes" * self.balance,
        }
        given = {name: value for name, value in fields.items() if value not in (None, "")}
        return urlencode(given, doseq=True)

    @classmethod
    def of(cls, sheet: Sheet, prefix: str) -> "Record":
        """From the column that `cells` made."""
        found = [_PIECE.fullmatch(tidy(cell)) for cell in set(sheet.column(prefix + DESIGN))]
        pieces = {(match[1], int(match[2])): match[4] for match in found if match}
        if len(checks := {check for check, _ in pieces}) > 1:
            raise ValueError(
                f"This file holds the records of {len(checks)} designs. Take their rows apart, or "
                f"give their blocks distinct labels and remove the column {prefix}{DESIGN}."
            )
        text = "".join(piece for _, piece in sorted(pieces.items()))
        if checks != {f"{zlib.crc32(text.encode()):08x}"}:
            raise ValueError(
                f"The design's record in {prefix}{DESIGN} is incomplete or was edited. Restore "
                "that column from the assignment file, or remove it."
            )
        return cls._parsed(parse_qs(text))

    @classmethod
    def _parsed(cls, fields: dict[str, list[str]]) -> "Record":
        def many(*names: str) -> Any:
            return zip(*(fields.get(name, []) for name in names), strict=True)

        def one(name: str) -> Any:
            return fields.get(name, [None])[0]

        words: dict[str, Any] = {name: fields.get(name, []) for name in _LISTS}
        words |= {name: one(name) for name in ("cluster", "id", "missing", "method", "metric")}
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
            balance="balance" in fields,
            **words,
        )


def prefixes(sheet: Sheet) -> list[str]:
    """Those of the designs that a file records. One from a later release is refused."""
    for title, cells in zip(sheet.header, sheet.columns, strict=True):
        versions = {fold(cell) for cell in set(cells)} if fold(title).endswith(FORMAT) else ()
        if any(version.isdigit() and int(version) > FORMAT_VERSION for version in versions):
            raise ValueError("A later release of jaxtuples wrote this file. Upgrade to read it.")
    return [tidy(title)[: -len(DESIGN)] for title in sheet.header if fold(title).endswith(DESIGN)]


def choose_prefix(sheet: Sheet, given: str | None, block: str | None = None) -> str | None:
    """The design that is meant, if any: that of the prefix or the `block` column given."""
    found = prefixes(sheet)
    if given is not None:
        return next((prefix for prefix in found if fold(prefix) == fold(given)), None)
    if block is not None:
        return next((prefix for prefix in found if fold(f"{prefix}block") == fold(block)), None)
    if "" in found:
        return ""
    if len(found) > 1:
        raise ValueError(f"This file has the designs {', '.join(found)}. Choose with --prefix.")
    return found[0] if found else None
