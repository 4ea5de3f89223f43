"""Parquet files."""

import datetime
import decimal
import functools
import io
from typing import Any

from jaxtuples._system.optional import require
from jaxtuples.cli._files._sheet import (
    Added,
    Sheet,
    check_size,
    far_date,
    from_columns,
    note,
    parsing,
)

_UNREADABLE = (OverflowError, ValueError, KeyError)
_SCALARS = (str, int, float, datetime.date, datetime.time, datetime.timedelta, type(None))


def read_parquet(name: object, content: bytes) -> Sheet:
    """An ordered dictionary gives the order of its labels."""
    parquet = require("pyarrow.parquet", "files")
    with parsing(name, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(content))
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        size = max(
            sum(g.total_byte_size for g in groups), 2 * file.metadata.num_rows * len(file.schema)
        )
    check_size(name, size)
    with parsing(name, "Parquet"):
        table = _table(parquet, file, content)
        columns = [list(map(_cell, _values(column))) for column in table.columns]
        orders = {
            title: column.combine_chunks().dictionary.to_pylist()
            for title, column in zip(table.column_names, table.columns, strict=True)
            if getattr(column.type, "ordered", False)
        }
    is_nested = any(column.type.num_fields for column in table.columns)
    return from_columns(
        table.column_names,
        columns,
        suffix=".parquet",
        orders=orders,
        losses=["Lists and structures are copied as text."] * is_nested
        + ["The order of categories is not copied."] * bool(orders),
        extend=functools.partial(_extended, table),
    )


def parquet_of(header: list[str], columns: list[list[Any]]) -> bytes:
    """A new file. A column of mixed types is text."""
    arrow = require("pyarrow", "files")

    def array(cells: list[Any]) -> Any:
        try:
            return arrow.array(cells)
        except (arrow.ArrowException, OverflowError):
            return arrow.array([None if cell is None else str(cell) for cell in cells])

    names: list[str] = []
    for title in header:  # Parquet allows a repeated name, and its readers do not.
        while title in names:
            title += "_"
        names.append(title)
    if names != header:
        note("Parquet needs distinct names, so repeated ones end in an underscore in the copy.")
    return _content(arrow.Table.from_arrays(list(map(array, columns)), names))


def _table(parquet: Any, file: Any, content: bytes) -> Any:
    """Spark's times are read in nanoseconds, which wrap around after the year 2262."""
    table = file.read()
    if any(file.schema.column(i).physical_type == "INT96" for i in range(len(file.schema))):
        coarse = parquet.ParquetFile(io.BytesIO(content), coerce_int96_timestamp_unit="us").read()
        for index, (fine, wide) in enumerate(zip(table.columns, coarse.columns, strict=True)):
            if getattr(fine.type, "unit", None) == "ns" != wide.type.unit:
                micro, nano = (c.drop_null().cast("int64").to_numpy() for c in (wide, fine))
                if (abs(micro - nano // 1000) > 1).any():
                    table = table.set_column(index, coarse.field(index), wide)
    return table


def _values(column: Any) -> list[Any]:
    try:
        return column.to_pylist()
    except _UNREADABLE:
        return list(map(_value, column))


def _value(scalar: Any) -> Any:
    """As text, if Python cannot hold it."""
    try:
        return scalar.as_py()
    except _UNREADABLE:
        kind = str(scalar.type)
    if kind.startswith(("timestamp", "date32")):
        moment = far_date(scalar.value, getattr(scalar.type, "unit", "D"))
        return f"{moment}Z" if getattr(scalar.type, "tz", None) else moment
    if kind.endswith("string"):
        return scalar.as_buffer().to_pybytes().decode(errors="backslashreplace")
    if kind.startswith("struct"):
        return {name: _value(scalar[name]) for name in scalar}
    if scalar.type.num_fields:
        return list(map(_value, scalar.values))
    if kind.startswith("dictionary"):
        return _value(scalar.value)
    return f"{scalar.value} {getattr(scalar.type, 'unit', '')}".strip()


def _cell(value: Any) -> Any:
    if isinstance(value, decimal.Decimal):
        return float(value) if decimal.Decimal(repr(float(value))) == value else str(value)
    if not isinstance(value, _SCALARS):
        return str(value)
    return None if value != value else value


def _extended(table: Any, _: Sheet, added: Added) -> bytes:
    for name, cells in added.items():
        table = table.append_column(name, require("pyarrow", "files").array(cells))
    return _content(table)


def _content(table: Any) -> bytes:
    require("pyarrow.parquet", "files").write_table(table, content := io.BytesIO())
    return content.getvalue()
