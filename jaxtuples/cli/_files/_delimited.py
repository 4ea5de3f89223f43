"""Writing CSV and other delimited text."""

import codecs
import io
import re
from collections.abc import Sequence
from typing import Any

from jaxtuples.cli._files._sheet import Sheet, as_lines, batches, note

_START = r"(?:[=@]|[-+](?![0-9.,]*+(?:[eE][-+]?[0-9]+)?$))"  # Of a formula. A number is none.
_FORMULA, _LINE_OF_FORMULA = re.compile(rf"\s*{_START}"), re.compile(rf"\n[^\S\n]*+{_START}", re.M)


def text_of(header: list[str], columns: list[Any], delimiter: str, source: Sheet) -> bytes:
    """Columns from a text file go back unchanged. In others, no text runs as a formula."""
    verbatim = len(source.header) if source.delimiter else 0
    written, has_formulas = io.BytesIO(), False
    titles = [[title] for title in header]
    for table in (titles, columns):
        for rows in batches(len(table[0])):
            fields = []
            for index, column in enumerate(table):
                texts, is_formula = _fields(column[rows], delimiter, guard=index >= verbatim)
                fields.append(texts)
                has_formulas |= is_formula
            lines = map(delimiter.join, zip(*fields, strict=True))
            written.write("\r\n".join([*lines, ""]).encode())
    if has_formulas:
        note("Some cells, kept as written, would run as formulas in a spreadsheet. Write xlsx.")
    content = written.getvalue()
    # Without a mark, Excel would read UTF-8 as a Windows code page.
    return content if source.is_plain_utf8 or content.isascii() else codecs.BOM_UTF8 + content


def guarded(cells: Sequence[Any]) -> list[Any]:
    """The cells, with an apostrophe before any text that would run as a formula."""
    return [f"'{cell}" if _is_formula(cell) else cell for cell in cells]


def _is_formula(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_FORMULA.match(cell))


def _fields(cells: Sequence[Any], delimiter: str, *, guard: bool) -> tuple[list[str], bool]:
    """The cells as they stand in a line, and whether any would still run as a formula."""
    texts, formulas = list(cells), []
    if (lines := as_lines(texts)) is None:
        lines = as_lines(texts := ["" if cell is None else str(cell) for cell in cells])
    if lines is None or _LINE_OF_FORMULA.search(lines):
        formulas = [row for row, cell in enumerate(cells) if _is_formula(cell)]
    for row in formulas if guard else ():
        texts[row] = f"'{texts[row]}"
    if lines is None or delimiter in lines or '"' in lines:
        needs_quotes = re.compile(f'[{re.escape(delimiter)}"\r\n]').search
        texts = ['"' + t.replace('"', '""') + '"' if needs_quotes(t) else t for t in texts]
    return texts, bool(formulas) and not guard
