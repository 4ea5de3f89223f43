"""Reading CSV and other delimited text."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jaxtuples.cli._files._sheet import HEADER_SEARCH, Row, Sheet, assemble, find_header, note, tidy

_DELIMITERS = ",;\t|"
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]")


def read_text(name: object, content: bytes, wanted: Sequence[str], encoding: str | None) -> Sheet:
    """The separator is the one that gives the best header."""
    encoding = _encoding(name, content, encoding)
    if encoding.startswith(("utf-8", "cp", "latin", "iso")):
        content = content.removesuffix(b"\x1a")

    def lines() -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(content), encoding, newline="")

    def top(delimiter: str) -> list[Row]:
        return list(itertools.islice(_rows(lines(), delimiter, strict=False), HEADER_SEARCH))

    found = {delimiter: find_header(top(delimiter), wanted) for delimiter in _DELIMITERS + " "}
    delimiter = max(_DELIMITERS, key=lambda delimiter: found[delimiter][0])
    if found[" "][0][0] > found[delimiter][0][0]:  # R's default, but spaces are in all text.
        delimiter = " "
    start, first = found[delimiter][1], top(delimiter)
    body = _rows(lines(), delimiter, strict=True)
    if stray := _stray_quote(lines, delimiter, first[start][0] if first else 1):
        note(f"Line {stray} has a quote that would join rows, so quotes are read as they stand.")
        body = _rows(lines(), delimiter, strict=True, quoting=csv.QUOTE_NONE)
    body = itertools.islice(body, start, None)
    if _has_row_names([cells for _, cells in first[start:] if cells]):
        note("The header is one cell short, so the first column is read as R's row names.")
        line, titles = next(body)
        body = itertools.chain([(line, ["", *titles])], body)
    has_title = any(any(map(tidy, cells)) for _, cells in first[:start] if cells[:1] != ["sep="])
    return assemble(
        body,
        ragged=False,
        delimiter=delimiter,
        is_plain_utf8=encoding == "utf-8",
        losses=["The lines above the header are not copied."] * has_title,
    )


def _rows(lines: Iterator[str], delimiter: str, *, strict: bool, **dialect: Any) -> Iterator[Row]:
    reader = csv.reader(
        lines, delimiter=delimiter, strict=strict, skipinitialspace=delimiter == " ", **dialect
    )
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ValueError(f"Line {line} is not valid CSV ({error}). Check its quotes.") from None


def _stray_quote(lines: Callable[[], Iterator[str]], delimiter: str, header: int) -> int | None:
    """A line that opens a quote and does not close it, where every line is a whole row as it is."""

    def body() -> Iterator[tuple[int, str]]:
        return itertools.islice(enumerate(lines(), 1), header - 1, None)

    open_quotes = [
        (number, line.startswith('"') or f'{delimiter}"' in line)
        for number, line in body()
        if '"' in line and line.count('"') % 2
    ]
    # A quote that nothing closes is more likely damage, and the reader names its line.
    if not (openers := [number for number, opens in open_quotes[:-1] if opens]):
        return None
    widths = {line.count(delimiter) for _, line in body() if line.strip()}
    return openers[0] if len(widths) == 1 and widths != {0} else None


def _has_row_names(rows: list[Sequence[str]]) -> bool:
    """R leaves their column out of the header. They are distinct, and the last cells not empty."""
    if len(rows) < 3 or any(len(cells) != len(rows[0]) + 1 for cells in rows[1:]):
        return False
    # Decimal commas in a comma-separated file would also give one cell more.
    is_split_number = all(re.fullmatch(r"-?\d+,\d+", ",".join(cells[-2:])) for cells in rows[1:])
    is_counted = [cells[0] for cells in rows[1:]] == list(map(str, range(1, len(rows))))
    is_distinct = len({cells[0] for cells in rows[1:]}) == len(rows) - 1
    has_last = any(tidy(cells[-1]) for cells in rows[1:])
    return is_distinct and has_last and (not is_split_number or (is_counted and _lacks_id(rows[0])))


def _lacks_id(header: Sequence[str]) -> bool:
    return not re.search(r"id$|^n(o|um|r)|^row|^obs", tidy(header[0]).casefold())


def _encoding(name: object, content: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    unmarked = ("utf-16-be" if even > odd else "utf-16-le") if abs(even - odd) > 4 else "utf-8"
    chosen = marked or encoding or unmarked
    try:
        text = content.decode(chosen)
    except LookupError:
        raise ValueError(f"{encoding!r} is not an encoding. Try cp1252 or utf-8.") from None
    except UnicodeError as error:
        line = len(content[: getattr(error, "start", 0) + 1].splitlines())
        if chosen != "utf-8" or encoding or _NOT_WESTERN.search(content) or _is_mixed(content):
            raise ValueError(
                f"{name} is not {chosen} text (line {line}). Save it as UTF-8 CSV, or name its "
                "code page, such as --encoding cp1251."
            ) from None
        note(f"Line {line} is not UTF-8, so the file is read as cp1252. If not, use --encoding.")
        text, chosen = content.decode("cp1252"), "cp1252"
    if "\0" in text:
        raise ValueError(f"{name} holds NUL bytes, so it is not text. Save it as CSV or xlsx.")
    return codecs.lookup(chosen).name


def _is_mixed(content: bytes) -> bool:
    """Whether a file that is not UTF-8 holds some, as when two files are joined."""
    return re.search(rb"[\xc2\xc3][\x80-\xbf]", content) is not None
