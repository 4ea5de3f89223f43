"""Excel workbooks."""

import datetime
import functools
import html
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from jaxtuples._messages.text import unknown
from jaxtuples._system.optional import require
from jaxtuples.cli._files._sheet import (
    HEADER_SEARCH,
    Added,
    Row,
    Sheet,
    assemble,
    check_size,
    find_header,
    parsing,
)

MOST_ROWS, MOST_COLUMNS, _MOST_LETTERS = 2**20, 2**14, 32_767
_ROW = re.compile(r"<((?:\w+:)?)row\b([^>]*?)(?:/>|>(.*?)</\1row>)", re.S)
_CELL = re.compile(r"<(?:\w+:)?c\b([^>]*)>")
_VALUE = re.compile(
    r"(<(?:\w+:)?c\b)([^>]*)(>\s*(?:<(?:\w+:)?f\b[^>]*>(?:[^<]*</[^>]*>)?\s*)?<(?:\w+:)?v>)([^<]+)"
)
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def read_workbook(name: object, content: bytes, wanted: Sequence[str], page: str | None) -> Sheet:
    """The sheet called `page`, or else the one that has the `wanted` columns."""
    openpyxl = require("openpyxl", "files")
    with parsing(name, "xlsx"):
        archive = zipfile.ZipFile(io.BytesIO(content))
    check_size(name, sum(part.file_size for part in archive.infolist()))
    with parsing(name, "xlsx"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        try:
            sheets = _sheets(book)
        except (ValueError, OverflowError, UserWarning):
            legible = _legible(archive, book)
            sheets = _sheets(openpyxl.load_workbook(legible, read_only=True, data_only=True))
    if page is not None and page not in sheets:
        raise ValueError(unknown("sheet", page, list(sheets)))
    found = {title: find_header(rows[:HEADER_SEARCH], wanted) for title, rows in sheets.items()}
    chosen = page or max(found, key=lambda title: found[title][0])
    rivals = [title for title in found if found[title][0][0] == found[chosen][0][0] > 0]
    if page is None and len(rivals) > 1:
        raise ValueError(f"Sheets {', '.join(rivals)} all have these columns. Choose with --sheet.")
    part = book[chosen]._worksheet_path  # openpyxl has no public name for it.
    losses = ["Formulas are copied as their stored values."] * (b"</f>" in archive.read(part))
    losses += ["Only one sheet of the workbook is copied."] * (sum(map(bool, sheets.values())) > 1)
    losses += ["The rows above the header are not copied."] * bool(found[chosen][1])
    return assemble(
        sheets[chosen][found[chosen][1] :],
        ragged=True,
        suffix=".xlsx",
        losses=losses,
        extend=functools.partial(_extended, archive, part),
    )


def workbook_of(header: list[str], columns: list[list[Any]]) -> bytes:
    """A new workbook, in which no text is a formula."""
    openpyxl, content = require("openpyxl", "files"), io.BytesIO()
    page = (book := openpyxl.Workbook(write_only=True)).create_sheet("Sheet")

    def cell(value: Any) -> Any:
        is_zoned = isinstance(value, datetime.datetime | datetime.time) and value.tzinfo is not None
        is_early = isinstance(value, datetime.date) and value.year < 1900
        is_long = isinstance(value, int) and abs(value) >= 10**15
        if is_zoned or is_early or is_long or value in (math.inf, -math.inf):
            value = str(value)  # Excel has no such values, and keeps 15 digits of a whole number.
        is_float = isinstance(value, float) and math.isfinite(value)
        if not (is_float or isinstance(value, str)):
            return value
        # A float goes as its own digits, since openpyxl would write 16 of the 17 that it needs.
        written = openpyxl.cell.WriteOnlyCell(page, str(value))
        written.data_type = "n" if is_float else "s"
        return written

    for column in (header, *columns):
        for text in (value for value in column if isinstance(value, str)):
            _checked(text)
    for row in (header, *zip(*columns, strict=True)):
        page.append(list(map(cell, row)))
    book.save(content)
    return content.getvalue()


def _checked(text: str) -> str:
    if _CONTROL.search(text) or len(text) > _MOST_LETTERS:
        raise ValueError(f"xlsx cannot hold the text {text[:60]!r}. Write a CSV file.")
    return text


def _sheets(book: Any) -> dict[str, list[Row]]:
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Cell .* is marked as a date")  # Its value would be lost.
        return {each.title: list(_cells(each)) for each in book.worksheets}


def _legible(archive: zipfile.ZipFile, book: Any) -> io.BytesIO:
    """The workbook, with text in the cells that are not the number or date that they claim."""
    dates = require("openpyxl.utils.datetime", "files")

    def checked(cell: re.Match[str]) -> str:
        start, settings, rest, value = cell.groups()
        given = dict(re.findall(r"(\w+)=[\"'](\w*)", settings))
        try:
            if given.get("t") == "d":
                dates.from_ISO8601(value)
            elif given.get("t", "n") == "n":
                number = float(value) if re.search("[.eE]", value) else int(value)
                if int(given.get("s", 0)) in book._date_formats:
                    dates.from_excel(number, book.epoch)
        except (ValueError, OverflowError):
            return start + re.sub(r"\st=\S+", "", settings) + f' t="str"{rest}{value}'
        return cell[0]

    parts = [each._worksheet_path for each in book.worksheets]
    return _replaced(archive, {p: _VALUE.sub(checked, archive.read(p).decode()) for p in parts})


def _replaced(archive: zipfile.ZipFile, parts: dict[str, str]) -> io.BytesIO:
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as copy:
        for name in archive.namelist():
            copy.writestr(name, parts[name].encode() if name in parts else archive.read(name))
    return content


def _cells(page: Any) -> Iterator[Row]:
    def value(cell: Any) -> Any:
        is_padded = type(cell.value) is int and re.fullmatch("00+", cell.number_format)
        return str(cell.value).zfill(len(cell.number_format)) if is_padded else cell.value

    page.reset_dimensions()  # Some writers record them wrongly.
    for line, cells in enumerate(page.iter_rows(), 1):
        if any(cell.value is not None for cell in cells):
            yield line, [value(cell) for cell in cells]


def _extended(archive: zipfile.ZipFile, part: str, sheet: Sheet, added: Added) -> bytes | None:
    """Cells go into the sheet's own XML. A library would lose charts and formulas' values."""
    letters = require("openpyxl.utils", "files")
    text = archive.read(part).decode("utf-8")
    new = dict(zip(sheet.lines, zip(*added.values(), strict=True), strict=True))
    new[sheet.header_line] = tuple(added)
    rows, line, width = [], 0, 0
    for row in _ROW.finditer(text):
        number = re.search(r"\br=[\"'](\d+)", row[2])
        if (line := int(number[1]) if number else line + 1) in new:
            rows.append((line, row))
            cells = _CELL.findall(row[3] or "")
            last = re.search(r"\br=[\"']([A-Z]+)", cells[-1])
            width = max(width, letters.column_index_from_string(last[1]) if last else len(cells))
    if len(rows) < len(new) or width + len(added) > MOST_COLUMNS:
        return None
    names = [letters.get_column_letter(width + 1 + offset) for offset in range(len(added))]
    pieces, position = [], 0
    for line, row in rows:
        prefix, settings = row[1], re.sub(r"\sspans=\S+", "", row[2])
        cells = (_xml(prefix, f"{name}{line}", v) for name, v in zip(names, new[line], strict=True))
        pieces += [text[position : row.start()], f"<{prefix}row{settings}>", row[3], *cells]
        pieces.append(f"</{prefix}row>")
        position = row.end()
    text = re.sub(r"<(\w+:)?dimension\b[^>]*/>", "", "".join([*pieces, text[position:]]), count=1)
    return _replaced(archive, {part: text}).getvalue()


def _xml(prefix: str, place: str, value: Any) -> str:
    if value in (None, ""):
        return ""
    if not isinstance(value, str):
        return f'<{prefix}c r="{place}"><{prefix}v>{value}</{prefix}v></{prefix}c>'
    escaped = html.escape(_checked(value), quote=False)
    text = f"<{prefix}is><{prefix}t>{escaped}</{prefix}t></{prefix}is>"
    return f'<{prefix}c r="{place}" t="inlineStr">{text}</{prefix}c>'
