"""A table as a file holds it, and finding its header among titles and blank rows."""

import collections
import contextlib
import dataclasses
import itertools
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np

from jaxtuples._messages.text import unknown
from jaxtuples.numpy import DataWarning

Row = tuple[int, Sequence[Any]]  # The line's number in the file, and its cells.
Added = Mapping[str, Sequence[Any]]  # New columns, of text or of whole numbers.

HEADER_SEARCH = 100
MOST_BYTES = 256 * 2**20
_BATCH = 1024  # Rows that stay in the processor's cache while their columns are worked on.
_STATA_WORDS = re.compile(r"_(all|b|coef|cons|n|N|pi|pred|rc|skip)|str(L|[0-9]+)")
_STATA_KEYWORDS = {"byte", "double", "float", "if", "in", "int", "long", "using", "with"}


@dataclasses.dataclass(frozen=True)
class Sheet:
    """Cells exactly as read: text from a text file, and typed values from the others.

    `losses` says what of the file a copy made from these cells would lack. Where the format has
    one, `extend` gives the file itself with more columns, or None if it cannot hold them.
    """

    header: list[str]
    columns: list[list[Any]]
    lines: list[int]
    header_line: int = 0
    suffix: str = ""
    delimiter: str | None = None
    is_plain_utf8: bool = False
    value_labels: dict[str, dict[Any, str]] = dataclasses.field(default_factory=dict)
    variable_labels: dict[str, str] = dataclasses.field(default_factory=dict)
    formats: dict[str, str] = dataclasses.field(default_factory=dict)
    orders: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    losses: Sequence[str] = ()
    extend: "Callable[[Sheet, Added], bytes | None] | None" = None

    def index(self, name: str) -> int:
        """The column called `name`, ignoring spaces, case and Stata's renaming if that is clear."""
        for spelling in (tidy, fold, lambda title: fold(stata_name(title))):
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
        return self.columns[self.index(name)]

    def rows(self, chosen: Sequence[int]) -> "Sheet":
        """These rows, in this order."""
        columns = [[column[row] for row in chosen] for column in self.columns]
        return dataclasses.replace(self, columns=columns, lines=[self.lines[i] for i in chosen])


def tidy(cell: Any) -> str:
    """A cell as text, without stray spaces, invisible marks or differences in accents' encoding."""
    text = "" if cell is None else str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.split())


def fold(cell: Any) -> str:
    """`tidy`, in one letter case."""
    return tidy(cell).casefold()


def stata_name(title: str) -> str:
    """The nearest name that Stata allows."""
    name = re.sub(r"\W", "_", tidy(title)) or "unnamed"
    is_refused = name[0].isdigit() or name in _STATA_KEYWORDS or _STATA_WORDS.fullmatch(name)
    return (f"_{name}" if is_refused else name)[:32]


def note(message: str) -> None:
    """Tell the user how something was read or written."""
    warnings.warn(message, DataWarning, stacklevel=1)


def batches(rows: int) -> Iterator[slice]:
    """So many rows, a few at a time."""
    return (slice(start, start + _BATCH) for start in range(0, rows, _BATCH))


def as_lines(cells: Sequence[Any]) -> str | None:
    """Each cell after a line break, to be searched at once. None unless each is a line of text."""
    try:
        lines = "\n".join(["", *cells])
    except TypeError:
        return None
    return lines if lines.count("\n") == len(cells) and "\r" not in lines else None


def far_date(count: float, unit: str, epoch: str = "1970-01-01") -> Any:
    """The date `count` units from `epoch`, as text if Python has no such year."""
    if not abs(count) < 2**62:
        return str(count)
    moment = np.datetime64(epoch) + np.timedelta64(int(count), cast(Any, unit))
    return str(moment) if isinstance(moment.item(), int) else moment.item()


def check_size(name: object, size: int) -> None:
    """Refuse a file that is over the limit."""
    if size > MOST_BYTES:
        raise ValueError(
            f"{name} holds over {MOST_BYTES >> 20} MB, which is the limit. Remove the columns that "
            "you do not need, or use jaxtuples.numpy."
        )


@contextlib.contextmanager
def parsing(name: object, kind: str, remedy: str = "Save it again.") -> Iterator[None]:
    """One error for whatever a library makes of a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):  # About styles and such, which are not read.
            yield
    except Exception as error:
        raise ValueError(f"{name} is not a readable {kind} file ({error}). {remedy}") from None


def find_header(rows: Sequence[Row], wanted: Sequence[str]) -> tuple[tuple[int, int], int]:
    """How good the likeliest header is, and where: most names wanted, then the usual width."""
    names = set(map(fold, wanted))
    filled = [sum(bool(tidy(cell)) for cell in cells) for _, cells in rows]
    usual = collections.Counter(filter(None, filled)).most_common(1)
    scores = [
        (len(names.intersection(map(_title, cells))), min(count, usual[0][0]) if usual else 0)
        for (_, cells), count in zip(rows, filled, strict=True)
    ]
    return (max(scores), scores.index(max(scores))) if scores else ((0, 0), 0)


def _title(cell: Any) -> str:
    """The columns of our own are known under any prefix."""
    title = fold(cell)
    return title[max(title.rfind("jaxtuples_"), 0) :]


def assemble(rows: Iterable[Row], *, ragged: bool, **details: Any) -> Sheet:
    """A sheet from its header and the rows after it. `ragged` rows may stop short."""
    rows = iter(rows)
    first, titles = next((row for row in rows if any(map(tidy, row[1]))), (0, []))
    header = ["" if title is None else str(title) for title in titles]
    while header and not tidy(header[-1]):
        header.pop()
    lines, columns = [], [[] for _ in header]
    body = _body(rows, header, first, ragged=ragged)
    while batch := list(itertools.islice(body, _BATCH)):
        numbers, cells = zip(*batch, strict=True)
        lines += numbers
        for column, more in zip(columns, zip(*cells, strict=True), strict=True):
            column += more
    if not lines:
        raise ValueError("There are no rows of data below a header.")
    return Sheet(header, columns, lines, first, **details)


def _body(rows: Iterable[Row], header: list[str], first: int, *, ragged: bool) -> Iterator[Row]:
    """The rows that are not blank, each as wide as the header, which is on line `first`."""
    width, folded = len(header), list(map(fold, header))
    for line, cells in rows:
        # In most rows the first cell shows that they are neither blank nor the header again.
        if len(cells) != width or fold(cells[0]) in ("", folded[0]):
            if not any(map(tidy, cells)):
                continue
            if any(map(tidy, cells[width:])) or (len(cells) < width and not ragged):
                raise ValueError(
                    f"Line {line} has {len(cells)} cells, but the header on line {first} names "
                    f"{width}. Give every column a name, quote cells that hold the separator, and "
                    "remove notes below the table."
                )
            cells = [*cells[:width], *[None] * (width - len(cells))]
            if fold(cells[-1]) == folded[-1] and list(map(fold, cells)) == folded:
                raise ValueError(f"Line {line} repeats the header. Remove it.")
        yield line, cells


def from_columns(header: list[str], columns: list[list[Any]], **details: Any) -> Sheet:
    """A sheet of a format that has no titles or blank rows. Its lines count from 1."""
    if not columns or not columns[0]:
        raise ValueError("There are no rows of data.")
    return Sheet(header, columns, list(range(1, len(columns[0]) + 1)), **details)
