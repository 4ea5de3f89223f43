"""Stata and SPSS files, through ReadStat."""

import datetime
import functools
import io
import re
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxtuples._messages.text import listing
from jaxtuples._system.optional import require
from jaxtuples.cli._files._dta import extended
from jaxtuples.cli._files._sheet import (
    Added,
    Sheet,
    far_date,
    from_columns,
    note,
    parsing,
    stata_name,
)

_UNICODE = re.compile(rb"<stata_dta><header><release>1(1[89]|2)")
_OTHER_CALENDARS = re.compile(r"%-?t[wmqhyb]")


def is_stata(content: bytes) -> bool:
    """By its first bytes."""
    return content.startswith(b"<stata_dta>") or bool(re.match(rb"[f-s][\x01\x02]\x01", content))


def read_stata(name: object, content: bytes, encoding: str | None) -> Sheet:
    """Before version 14, a file does not say its encoding."""
    is_unicode = _UNICODE.match(content)
    encoding = None if is_unicode else encoding
    remedy = "Save it again" + ", or name its code page with --encoding" * (not is_unicode) + "."
    with parsing(name, "Stata", remedy):
        data, meta = _read("read_dta", content, user_missing=True, encoding=encoding)
    losses = ["The missing values .a to .z are copied as plain ones."] * bool(
        meta.missing_user_values
    )
    losses += ["The file's notes and label are not copied."] * bool(meta.notes or meta.file_label)
    text_encoding = "utf-8" if is_unicode else encoding or "cp1252"
    return _sheet(
        data,
        meta,
        suffix=".dta",
        formats={
            k: v for k, v in meta.original_variable_types.items() if _OTHER_CALENDARS.match(v)
        },
        losses=losses,
        extend=functools.partial(_extended, content, text_encoding),
    )


def read_spss(name: object, content: bytes, encoding: str | None) -> Sheet:
    """Codes that are declared missing are read as missing."""
    with parsing(name, "SPSS"):
        data, meta = _read("read_sav", content, encoding=encoding)
        _, declared = _read(
            "read_sav", content, encoding=encoding, user_missing=True, metadataonly=True
        )
    losses = ["Codes declared missing are copied as missing values."] * bool(
        declared.missing_ranges
    )
    return _sheet(
        data, meta, losses=losses + ["The file's notes are not copied."] * bool(meta.notes)
    )


def stata_of(header: list[str], columns: list[list[Any]], source: Sheet) -> bytes:
    """A new file, with the labels and formats of `source`."""
    pandas, readstat = require("pandas", "files"), require("pyreadstat", "files")
    names = dict(zip(_names(header, ()), header, strict=True))
    series = {name: _series(pandas, cells) for name, cells in zip(names, columns, strict=True)}

    def renamed(by_title: dict[str, Any]) -> dict[str, Any]:
        return {name: by_title[title] for name, title in names.items() if title in by_title}

    labels = {
        name: {int(code): text for code, text in pairs.items()}
        for name, pairs in renamed(source.value_labels).items()
        if all(isinstance(code, int | float) and code % 1 == 0 for code in pairs)
    }
    if lost := [names[name] for name in renamed(source.value_labels) if name not in labels]:
        note(f"Stata labels only whole numbers, so the labels of {listing(lost)} are not copied.")
    with tempfile.TemporaryDirectory() as folder:
        try:
            readstat.write_dta(
                pandas.DataFrame(series),
                path := Path(folder) / "table.dta",
                version=14,
                column_labels={k: v for k, v in names.items() if k != v and v}
                | renamed(source.variable_labels),
                variable_value_labels=labels,
                variable_format=renamed(source.formats),
            )
        except (readstat.ReadstatError, readstat.PyreadstatError) as error:
            raise ValueError(f"Stata cannot hold this table ({error}). Write a CSV file.") from None
        return path.read_bytes()


def _read(reader: str, content: bytes, **options: Any) -> tuple[dict[str, Any], Any]:
    """ReadStat gives up at one value that it cannot convert, so such columns are read apart."""
    readstat = require("pyreadstat", "files")
    failures = (OverflowError, ValueError, readstat.ReadstatError)

    def read(**more: Any) -> tuple[dict[str, Any], Any]:
        settings = options | more
        return getattr(readstat, reader)(io.BytesIO(content), output_format="dict", **settings)

    def columns(names: list[str]) -> dict[str, Any]:
        try:
            data, found = read(usecols=names)
        except failures:
            if len(names) > 1:
                return columns(names[: len(names) // 2]) | columns(names[len(names) // 2 :])
            if (cells := _salvaged(read, names[0], meta, is_unicode)) is None:
                raise
            return {names[0]: cells}
        meta.missing_user_values |= found.missing_user_values
        return data

    try:
        return read()
    except failures:
        meta = read(metadataonly=True)[1]
        is_unicode = bool(_UNICODE.match(content)) or meta.file_encoding == "UTF-8"
        return columns(meta.column_names), meta


def _salvaged(read: Callable[..., Any], name: str, meta: Any, is_unicode: bool) -> list[Any] | None:
    """Dates beyond the year 9999 as text, and text with a letter that was cut in half."""
    display = meta.original_variable_types[name] or ""
    if meta.readstat_variable_types[name] == "string":
        if not is_unicode:
            return None
        cells = read(usecols=[name], encoding="latin1")[0][name]
        return [cell.encode("latin1").decode(errors="backslashreplace") for cell in cells]
    counts = read(usecols=[name], disable_datetime_conversion=True)[0][name]
    is_daily = re.match("%-?t?d", display)
    unit, epoch = "D" if is_daily else "ms", "1960-01-01"
    if not display.startswith("%"):
        unit, epoch = "s", "1582-10-14"
    return [
        None if c is None or isinstance(c, str) or c != c else far_date(c, unit, epoch)
        for c in counts
    ]


def _sheet(data: dict[str, Any], meta: Any, **details: Any) -> Sheet:
    columns = [_cells(cells, meta.readstat_variable_types[name]) for name, cells in data.items()]
    labels = {
        name: {code: text for code, text in pairs.items() if is_text or not isinstance(code, str)}
        for name, pairs in meta.variable_value_labels.items()
        for is_text in [meta.readstat_variable_types[name] == "string"]
    }
    return from_columns(
        list(data),
        columns,
        value_labels={name: pairs for name, pairs in labels.items() if pairs},
        variable_labels={name: text for name, text in meta.column_names_to_labels.items() if text},
        **details,
    )


def _cells(values: Iterable[Any], kind: str) -> list[Any]:
    def number(value: Any) -> Any:
        if value != value or (isinstance(value, str) and len(value) == 1):  # One of .a to .z.
            return None
        is_rounded = kind == "float" and isinstance(value, float) and not value.is_integer()
        return float(str(np.float32(value))) if is_rounded else value  # The digits as typed.

    cells = values.tolist() if isinstance(values, np.ndarray) else list(values)
    return cells if kind == "string" else list(map(number, cells))


def _series(pandas: Any, cells: list[Any]) -> Any:
    """A column in one of Stata's types, or else as text."""
    present = [cell for cell in cells if cell is not None]
    kinds = set(map(type, present))
    if kinds <= {int, bool} and len(present) == len(cells) and max(map(abs, cells)) < 2**31 - 28:
        return pandas.Series(cells, dtype="int32")
    if kinds <= {int, bool, float} and all(float(c) == c and abs(c) < 8e307 for c in present):
        return pandas.Series(cells, dtype=float)
    if kinds == {datetime.date} or (kinds == {datetime.datetime} and not present[0].tzinfo):
        is_daily = all(
            getattr(cell, "time", datetime.time)() == datetime.time() for cell in present
        )
        days = [c.date() if is_daily and isinstance(c, datetime.datetime) else c for c in cells]
        return pandas.Series(days, dtype=object)
    return pandas.Series(["" if cell is None else str(cell) for cell in cells], dtype=object)


def _names(titles: Sequence[str], taken: Sequence[str]) -> list[str]:
    """Distinct names that Stata allows, with a word on any that changed."""
    allowed = [re.sub(r"[^\x00-\x7f]", "_", stata_name(title)) for title in titles]
    used, names = {*taken, *(a for a, title in zip(allowed, titles, strict=True) if a == title)}, []
    for title, name in zip(titles, allowed, strict=True):
        stem, number = name, 1
        while name in names or name in taken or (name != title and name in used):
            name = f"{stem[:26]}_{(number := number + 1)}"
        names.append(name)
    if changes := [
        f"{old!r} as {new}" for old, new in zip(titles, names, strict=True) if old != new
    ]:
        note(f"Stata does not allow some names, so the copy has {listing(changes, 20)}.")
    return names


def _extended(content: bytes, encoding: str, sheet: Sheet, added: Added) -> bytes | None:
    names = _names(list(added), sheet.header)
    return extended(content, dict(zip(names, added.values(), strict=True)), encoding)
