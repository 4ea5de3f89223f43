"""Tables in the files that people have: reading them, their cells' values, and writing them."""

from jaxtuples.cli._files._read import read_sheet
from jaxtuples.cli._files._sheet import Sheet, fold, note, tidy
from jaxtuples.cli._files._stack import Part, write_stack
from jaxtuples.cli._files._totals import check_totals
from jaxtuples.cli._files._values import Columns, find_label, is_label
from jaxtuples.cli._files._write import check_copy, write_copy, write_figure, write_sheet

__all__ = [
    "Columns",
    "Part",
    "Sheet",
    "check_copy",
    "check_totals",
    "find_label",
    "fold",
    "is_label",
    "note",
    "read_sheet",
    "tidy",
    "write_copy",
    "write_figure",
    "write_sheet",
    "write_stack",
]
