"""Reading CSV, TSV, xlsx and Stata files as people save them."""

import codecs
import contextlib
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxtuples._optional import require
from jaxtuples._text import unknown
from jaxtuples.cli._sheet import HEADER_SEARCH, Row, Sheet, assemble, find_header
from jaxtuples.numpy import DataWarning

MOST_BYTES = 256 * 2**20
_DELIMITERS = ",;\t|"
_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]")


def read_sheet(
    path: Path, wanted: Sequence[str], *, encoding: str | None = None, sheet: str | None = None
) -> Sheet:
    """The table in a file. The `wanted` columns show which line is the header."""
    with path.open("rb") as file:
        _check_size(path, path.stat().st_size)
        content = file.read(MOST_BYTES + 1)
    _check_size(path, len(content))  # A pipe has no size.
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        return _workbook(path, content, wanted, sheet)
    if content.startswith(b"<stata_dta>") or path.suffix.lower() == ".dta":
        return _stata(path, content)
    return _delimited(*_decode(path, content, encoding), wanted)


def _check_size(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{path} holds over {MOST_BYTES >> 20} MB, which is the limit. Remove the columns that "
            "you do not need, or use jaxtuples.numpy."
        )


def _decode(path: Path, content: bytes, encoding: str | None) -> tuple[str, str]:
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
                f"{path} is not {chosen} text (line {line}). Save it as UTF-8 CSV, or name its "
                "code page, such as --encoding cp1251."
            ) from None
        message = (
            f"Line {line} is not UTF-8, so the file is read as cp1252. If not, use --encoding."
        )
        warnings.warn(message, DataWarning, stacklevel=1)
        text, chosen = content.decode("cp1252"), "cp1252"
    if "\0" in text:
        raise ValueError(
            f"{path} holds NUL bytes, so it is not text. Save it as CSV, xlsx or Stata."
        )
    return text.removesuffix("\x1a"), chosen


def _is_mixed(content: bytes) -> bool:
    """Whether a file that is not UTF-8 holds some, as when two files are joined."""
    return re.search(rb"[\xc2\xc3][\x80-\xbf]", content) is not None


def _delimited(text: str, encoding: str, wanted: Sequence[str]) -> Sheet:
    def rows(delimiter: str, strict: bool) -> Iterator[Row]:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=strict)
        line = 1
        try:
            for cells in reader:
                yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            if strict:
                raise ValueError(
                    f"Line {line} is not valid CSV ({error}). Check its quotes."
                ) from None

    def header(delimiter: str) -> tuple[tuple[int, int], int]:
        return find_header(list(itertools.islice(rows(delimiter, False), HEADER_SEARCH)), wanted)

    delimiter = max(_DELIMITERS, key=lambda delimiter: header(delimiter)[0])
    body = itertools.islice(rows(delimiter, True), header(delimiter)[1], None)
    return assemble(body, ragged=False, delimiter=delimiter, is_plain_utf8=encoding == "utf-8")


@contextlib.contextmanager
def _parsing(path: Path, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # About styles and such, which are not read.
            yield
    except Exception as error:  # A damaged file can fail in any part of a parser.
        raise ValueError(
            f"{path} is not a readable {kind} file ({error}). Save it again."
        ) from None


def _workbook(path: Path, content: bytes, wanted: Sequence[str], name: str | None) -> Sheet:
    openpyxl = require("openpyxl", "files")
    with _parsing(path, "xlsx"):
        archive = zipfile.ZipFile(io.BytesIO(content))
    _check_size(path, sum(part.file_size for part in archive.infolist()))
    with _parsing(path, "xlsx"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {page.title: list(_cells(page)) for page in book.worksheets}
        parts = (archive.read(part) for part in archive.namelist() if "worksheets/" in part)
        has_formulas = any(b"</f>" in part for part in parts)
    losses = ["Formulas are copied as their stored values, if they have any."] * has_formulas
    losses += ["Only one sheet of the workbook is copied."] * (sum(map(bool, sheets.values())) > 1)
    if name is not None and name not in sheets:
        raise ValueError(unknown("sheet", name, list(sheets)))
    found = {title: find_header(rows[:HEADER_SEARCH], wanted) for title, rows in sheets.items()}
    chosen = name or max(found, key=lambda title: found[title][0])
    rivals = [title for title in found if found[title][0][0] == found[chosen][0][0] > 0]
    if name is None and len(rivals) > 1:
        raise ValueError(f"Sheets {', '.join(rivals)} all have these columns. Choose with --sheet.")
    return assemble(sheets[chosen][found[chosen][1] :], ragged=True, losses=losses)


def _cells(page: Any) -> Iterator[Row]:
    def value(cell: Any) -> Any:
        is_padded = type(cell.value) is int and re.fullmatch("00+", cell.number_format)
        return str(cell.value).zfill(len(cell.number_format)) if is_padded else cell.value

    page.reset_dimensions()  # Some writers record them wrongly.
    for line, cells in enumerate(page.iter_rows(), 1):
        if any(cell.value is not None for cell in cells):
            yield line, [value(cell) for cell in cells]


def _stata(path: Path, content: bytes) -> Sheet:
    pandas = require("pandas", "files")

    def read(**options: Any) -> Any:
        return pandas.read_stata(io.BytesIO(content), **options)

    value_labels, losses = {}, []
    with _parsing(path, "Stata"):
        with read(convert_categoricals=False, iterator=True) as reader:
            frame, variable_labels = reader.read(), reader.variable_labels()
            labelled = list(frame.select_dtypes("number")) if reader.value_labels() else []
        gappy = [name for name in frame.select_dtypes("number") if frame[name].isna().any()]
        marked = (
            read(columns=gappy, convert_missing=True, convert_categoricals=False) if gappy else {}
        )
        if any(getattr(cell, "string", ".") != "." for name in gappy for cell in marked[name]):
            losses.append("The missing values .a to .z are copied as plain missing values.")
        try:
            shown = dict(read(columns=labelled).items()) if labelled else {}
        except ValueError:  # pandas refuses a column in which two codes share a label.
            shown = {}
            for name in labelled:
                with contextlib.suppress(ValueError):
                    shown[name] = read(columns=[name])[name]
            losses.append("Value labels that two codes share are not copied.")
    for name, texts in shown.items():
        pairs = zip(frame[name], texts, strict=True) if texts.dtype == "category" else ()
        if labels := {code: text for code, text in pairs if isinstance(text, str)}:
            value_labels[name] = labels
    for name in frame.select_dtypes("float32"):
        frame[name] = frame[name].to_numpy().astype(str).astype(float)  # The digits as typed.
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return assemble(
        enumerate([list(frame.columns), *cells]),
        ragged=False,
        value_labels=value_labels,
        variable_labels=variable_labels,
        losses=losses,
    )
