"""A table as a file holds it, and finding its header among titles and blank rows."""

import collections
import dataclasses
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from jaxtuples._text import unknown

Row = tuple[int, Sequence[Any]]  # The line's number in the file, and its cells.
HEADER_SEARCH = 100


@dataclasses.dataclass(frozen=True)
class Sheet:
    """Cells exactly as read: text from a text file, and typed values from the others.

    `losses` says what of the file a copy made from these cells would lack.
    """

    header: list[str]
    rows: list[list[Any]]
    lines: list[int]
    delimiter: str | None = None
    is_plain_utf8: bool = False
    value_labels: dict[str, dict[Any, str]] = dataclasses.field(default_factory=dict)
    variable_labels: dict[str, str] = dataclasses.field(default_factory=dict)
    losses: Sequence[str] = ()

    def index(self, name: str) -> int:
        """The column called `name`, ignoring stray spaces, and letter case if that is clear."""
        for spelling in (tidy, fold):
            found = [i for i, title in enumerate(self.header) if spelling(title) == spelling(name)]
            if len(found) > 1:
                raise ValueError(f"{len(found)} columns are called {name!r}. Rename all but one.")
            if found:
                return found[0]
        raise ValueError(unknown("column", name, [tidy(title) for title in self.header]))

    def has(self, name: str) -> bool:
        """Whether some column is called `name`."""
        return fold(name) in map(fold, self.header)

    def column(self, name: str) -> list[Any]:
        """One column's cells."""
        index = self.index(name)
        return [row[index] for row in self.rows]


def tidy(cell: Any) -> str:
    """A cell as text, without stray spaces, invisible marks or differences in accents' encoding."""
    text = "" if cell is None else str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.split())


def fold(cell: Any) -> str:
    """`tidy`, in one letter case."""
    return tidy(cell).casefold()


def find_header(rows: Sequence[Row], wanted: Sequence[str]) -> tuple[tuple[int, int], int]:
    """How good the likeliest header is, and where: most names wanted, then the usual width."""
    names = set(map(fold, wanted))
    filled = [sum(bool(tidy(cell)) for cell in cells) for _, cells in rows]
    usual = collections.Counter(filter(None, filled)).most_common(1)
    scores = [
        (len(names.intersection(map(fold, cells))), min(count, usual[0][0]) if usual else 0)
        for (_, cells), count in zip(rows, filled, strict=True)
    ]
    return (max(scores), scores.index(max(scores))) if scores else ((0, 0), 0)


def assemble(rows: Iterable[Row], *, ragged: bool, **details: Any) -> Sheet:
    """A sheet from its header and the rows after it. `ragged` rows may stop short."""
    rows = ((line, cells) for line, cells in rows if any(map(tidy, cells)))
    first, titles = next(rows, (0, []))
    header = ["" if title is None else str(title) for title in titles]
    while header and not tidy(header[-1]):
        header.pop()
    width, folded, body, lines = len(header), list(map(fold, header)), [], []
    for line, cells in rows:
        if any(map(tidy, cells[width:])) or (len(cells) < width and not ragged):
            raise ValueError(
                f"Line {line} has {len(cells)} cells, but the header on line {first} names "
                f"{width}. Give every column a name, quote cells that hold the separator, and "
                "remove notes below the table."
            )
        row = [*cells[:width], *[None] * (width - len(cells))]
        if fold(row[-1]) == folded[-1] and list(map(fold, row)) == folded:
            raise ValueError(f"Line {line} repeats the header. Remove it.")
        body.append(row)
        lines.append(line)
    if not body:
        raise ValueError("There are no rows of data below a header.")
    return Sheet(header, body, lines, **details)
