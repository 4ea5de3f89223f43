"""Adding variables to a Stata file byte for byte, so that all else in it stays as it is.

No library writes back storage types, notes and the names of value labels. The layout is that of
Stata's `help dta`, for formats 113 to 119.
"""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtuples.cli._files._sheet import Added

_TAGS = (
    "variable_types",
    "varnames",
    "sortlist",
    "formats",
    "value_label_names",
    "variable_labels",
)
_OLD_WIDTHS = {251: 1, 252: 2, 253: 4, 254: 4, 255: 8}
_WIDTHS = {32768: 8, 65526: 8, 65527: 4, 65528: 4, 65529: 2, 65530: 1}


class _Format(NamedTuple):
    """The bytes that a variable takes in each of the six lists, and what its types can be."""

    order: str
    sizes: tuple[int, int, int, int, int, int]
    long: int
    longest_text: int
    widths: dict[int, int]


def extended(content: bytes, added: Added, encoding: str) -> bytes | None:
    """The file with `added` as longs and strings, or None if its format cannot hold them."""
    try:
        return (_tagged if content.startswith(b"<") else _untagged)(content, added, encoding)
    except (OverflowError, UnicodeEncodeError, NotImplementedError):
        return None


def _untagged(content: bytes, added: Added, encoding: str) -> bytes:
    if content[0] not in (113, 114, 115):
        raise NotImplementedError
    sizes = (1, 33, 2, 12 if content[0] == 113 else 49, 33, 81)
    layout = _Format(">" if content[1] == 1 else "<", sizes, 253, 244, _OLD_WIDTHS)
    count, rows = struct.unpack_from(f"{layout.order}HI", content, 4)
    lists, position = [], 109
    for index, size in enumerate(sizes):
        lists.append(content[position : (position := position + size * (count + (index == 2)))])
    notes = position
    while content[position]:
        position += 5 + struct.unpack_from(f"{layout.order}I", content, position + 1)[0]
    lists, data, rest = _grown(layout, lists, content[position + 5 :], rows, added, encoding)
    head = content[:4] + struct.pack(f"{layout.order}H", count + len(added)) + content[6:109]
    return b"".join([head, *lists, content[notes : position + 5], data, rest])


def _tagged(content: bytes, added: Added, encoding: str) -> bytes:
    release, order = int(content[28:31]), ">" if content[52:55] == b"MSF" else "<"
    if release not in (117, 118, 119):
        raise NotImplementedError
    counter, name = f"{order}{'I' if release == 119 else 'H'}", 33 if release == 117 else 129
    gap = struct.calcsize(counter)
    sizes = (2, name, gap, 49 if release == 117 else 57, name, 81 if release == 117 else 321)
    at = content.index(b"<K>") + 3
    (count,) = struct.unpack_from(counter, content, at)
    (rows,) = struct.unpack_from(f"{order}{'I' if release == 117 else 'Q'}", content, at + gap + 7)
    start = content.index(b"</header><map>") + len("</header>")
    offsets = struct.unpack_from(f"{order}14Q", content, start + len("<map>"))
    lists, position = [], offsets[2]
    for index, (tag, size) in enumerate(zip(_TAGS, sizes, strict=True)):
        position += len(f"<{tag}>")
        lists.append(content[position : (position := position + size * (count + (index == 2)))])
        position += len(f"</{tag}>")
    layout, stored = _Format(order, sizes, 65528, 2045, _WIDTHS), content[offsets[9] + 6 :]
    lists, data, rest = _grown(layout, lists, stored, rows, added, encoding)
    parts = [
        b"<%b>%b</%b>" % (t.encode(), v, t.encode()) for t, v in zip(_TAGS, lists, strict=True)
    ]
    parts.append(content[position : offsets[9]])
    starts = np.cumsum([offsets[2], *map(len, parts)]).tolist()
    body = b"".join([*parts, b"<data>", data, rest])
    growth = offsets[2] + len(body) - len(content)
    places = struct.pack(f"{order}14Q", *offsets[:2], *starts, *(o + growth for o in offsets[10:]))
    head = content[:at] + struct.pack(counter, count + len(added)) + content[at + gap : start]
    return b"".join([head, b"<map>", places, b"</map>", body])


def _grown(
    layout: _Format, lists: list[bytes], stored: bytes, rows: int, added: Added, encoding: str
) -> tuple[list[bytes], bytes, bytes]:
    """The six lists and the data with the new variables, and what follows the data."""
    code = np.dtype(f"{layout.order}u{layout.sizes[0]}")
    kinds: list[int] = np.frombuffer(lists[0], code).tolist()
    if len(kinds) + len(added) > 32_767 and layout.sizes[2] == 2:
        raise OverflowError
    width, grown = sum(layout.widths.get(kind, kind) for kind in kinds), list(lists)
    columns = [np.frombuffer(stored, np.uint8, rows * width).reshape(rows, width)]
    for name, cells in added.items():
        values, kind, display = _encoded(layout, cells, encoding)
        columns.append(values.view(np.uint8).reshape(rows, -1))
        entries = np.array(kind, code).tobytes(), name.encode(encoding), b"", display, b"", b""
        for index, (entry, size) in enumerate(zip(entries, layout.sizes, strict=True)):
            grown[index] += entry.ljust(size, b"\0")
    return grown, np.hstack(columns).tobytes(), stored[rows * width :]


def _encoded(layout: _Format, cells: Sequence[Any], encoding: str) -> tuple[np.ndarray, int, bytes]:
    """A variable's values, type and display format."""
    if all(isinstance(cell, int) for cell in cells):
        return np.array(cells, f"{layout.order}i4"), layout.long, b"%12.0g"
    values = np.array([(cell or "").encode(encoding) for cell in cells], "S")
    if values.itemsize > layout.longest_text:
        raise OverflowError
    return values, values.itemsize, b"%%%ds" % max(min(values.itemsize, 40), 9)
