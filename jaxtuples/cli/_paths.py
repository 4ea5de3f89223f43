"""The names of files to read and write, checked before any work is done."""

from collections.abc import Sequence
from pathlib import Path

from jaxtuples._system.optional import new_figure, require

LIBRARIES = {".xlsx": "openpyxl", ".dta": "pyreadstat", ".parquet": "pyarrow"}
TABLES, FIGURES = (".csv", ".tsv", ".txt", *LIBRARIES), (".png", ".pdf", ".svg")


def check_target(
    path: Path | None, suffixes: Sequence[str], overwrite: bool, *, spare: Path | None = None
) -> None:
    """Refuse a file that could not be written or that is to `spare`."""
    if path is None:
        return
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"The name {path} must end in {', '.join(suffixes)}.")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: name a file in a folder that exists.")
    if spare is not None and is_same(path, spare):
        raise ValueError(f"{path} is the input, which would be lost. Choose another name.")
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists. Choose another name, or pass --overwrite.")
    if suffixes == FIGURES:
        new_figure(1, 1)
    elif module := LIBRARIES.get(path.suffix.lower()):
        require(module, "files")


def check_source(path: Path) -> None:
    """Refuse a file that is not there. `-` stands for standard input."""
    if str(path) != "-":
        path.stat()


def is_same(path: Path, source: Path) -> bool:
    """Whether both name one file that exists."""
    return path.exists() and source.exists() and path.samefile(source)
