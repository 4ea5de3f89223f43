"""Reading a table, in whichever format its first bytes show."""

import sys
from collections.abc import Sequence
from pathlib import Path

from jaxtuples.cli._files._parquet import read_parquet
from jaxtuples.cli._files._sheet import MOST_BYTES, Sheet, check_size
from jaxtuples.cli._files._stata import is_stata, read_spss, read_stata
from jaxtuples.cli._files._text import read_text
from jaxtuples.cli._files._workbook import read_workbook


def read_sheet(
    path: Path,
    wanted: Sequence[str],
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    most_rows: int | None = None,
) -> Sheet:
    """The table in a file, or for `-` on standard input. `wanted` helps to find the header."""
    if str(path) == "-":
        name, content = "Standard input", sys.stdin.buffer.read(MOST_BYTES + 1)
    else:
        check_size(path, path.stat().st_size)
        with path.open("rb") as file:
            name, content = path, file.read(MOST_BYTES + 1)
    check_size(name, len(content))  # A pipe has no size.
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(name, content, wanted, sheet)
    if content.startswith(b"PAR1\x15") or path.suffix.lower() == ".parquet":
        return read_parquet(name, content)
    if content.startswith((b"$FL2", b"$FL3")):
        return read_spss(name, content, encoding)
    if is_stata(content) or path.suffix.lower() == ".dta":
        return read_stata(name, content, encoding)
    if most_rows and (lines := max(map(content.count, (b"\n", b"\r")))) > most_rows + 1:
        raise ValueError(f"{name} has {lines:,} lines, and the limit is {most_rows:,}. Split it.")
    return read_text(name, content, wanted, encoding)
