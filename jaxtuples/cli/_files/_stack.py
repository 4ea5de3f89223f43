"""Writing the rows of several files as one table."""

import collections
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxtuples._system.atomic import write_atomically
from jaxtuples.cli._files._delimited import guarded
from jaxtuples.cli._files._sheet import Added, Sheet, fold, stata_name
from jaxtuples.cli._files._values import Columns, with_mark
from jaxtuples.cli._files._write import check_copy, content_of, converted
from jaxtuples.cli._paths import LIBRARIES


class Part(NamedTuple):
    """A file, and the columns that it gains. Its `labels` are never taken for numbers."""

    source: Path
    columns: Columns
    added: Added
    labels: Collection[str]


def write_stack(path: Path, parts: Sequence[Part], overwrite: bool) -> None:
    """One part's rows after another's. A column that a part lacks is blank in its rows."""
    sheets, suffix = [part.columns.sheet for part in parts], path.suffix.lower()
    is_text, has_codes = suffix not in LIBRARIES, suffix == ".dta" and _share_codes(sheets)
    is_stata = any(sheet.suffix == ".dta" for sheet in sheets)
    header, columns, rows = {}, collections.defaultdict(list), 0
    marks: dict[tuple[str, int], str] = {}
    for (source, read, added, labels), sheet in zip(parts, sheets, strict=True):
        cells = converted(path, source, read, labels, has_codes=has_codes)
        verbatim, usual = set(map(sheet.index, labels)), set(marks.values())
        titles, seen = [*sheet.header, *added], collections.Counter()
        for place, (title, column) in enumerate(
            zip(titles, [*cells, *added.values()], strict=True)
        ):
            if is_text and not (sheet.delimiter and place < len(cells)):
                title, *column = guarded([title, *column])
            seen[name := fold(stata_name(title) if is_stata else title)] += 1
            header.setdefault(key := (name, seen[name]), title)
            is_own = is_text and place < len(cells) and place not in verbatim
            if is_own and (mark := read.decimal_mark(place)):
                # In one column with 5,25, a later 3.513 would be read as thousands.
                wanted = marks.setdefault(key, min(usual) if len(usual) == 1 else mark)
                column = column if mark == wanted else with_mark(column, mark, wanted)
            columns[key] += [*[None] * (rows - len(columns[key])), *column]
        rows += len(sheet.lines)
    kept: dict[str, Any] = {
        name: {title: value for sheet in sheets for title, value in getattr(sheet, name).items()}
        for name in ("value_labels", "variable_labels", "formats") * has_codes
    }
    whole = Sheet(
        list(header.values()),
        [column + [None] * (rows - len(column)) for column in columns.values()],
        [0] * rows,
        delimiter=sheets[0].delimiter or ",",
        is_plain_utf8=sheets[0].is_plain_utf8,
        **kept,
    )
    check_copy(path, whole)
    content = content_of(path, whole.header, whole.columns, whole)
    write_atomically(path, content, overwrite=overwrite)


def _share_codes(sheets: Sequence[Sheet]) -> bool:
    """Whether a code means the same in every sheet that has its column."""
    return all(
        other.value_labels.get(title) == labels
        for sheet in sheets
        for title, labels in sheet.value_labels.items()
        for other in sheets
        if other.has(title)
    )
