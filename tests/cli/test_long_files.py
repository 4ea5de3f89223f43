"""Cells are read and written many at a time, and come out as they would one by one."""

import csv
import io

import numpy as np
import pytest

from jaxtuples.cli._files import Columns, Sheet, read_sheet, write_sheet

ROWS = 2500  # Several batches, of which the last is short.


def test_numbers_keep_every_bit_among_cells_of_other_spellings(tmp_path):
    rng = np.random.default_rng(0)
    cells = [f"{rng.normal() * 100:.{digits}f}" for digits in rng.choice([0, 1, 3, 4, 17], ROWS)]
    cells[:4] = "-0", "0.125", "1" + "0" * 150, "0." + "0" * 150 + "7"
    expected = np.array(list(map(float, cells)))
    spellings = {"": np.nan, "NA": np.nan, "1,234.5": 1234.5, " 2e3": 2000, "7\n": 7}
    for row, cell in zip((9, 1023, 1024, 1025, ROWS - 1), spellings, strict=True):
        cells[row], expected[row] = cell, spellings[cell]
    with (path := tmp_path / "long.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("id", "y"), *enumerate(cells)])
    assert Columns(read_sheet(path, ["y"])).numbers("y").tobytes() == expected.tobytes()


@pytest.mark.parametrize(
    ("line", "message"),
    [("1,1.5x", "line 2003 has '1.5x'"), ("1", "Line 2003 has 1 cells"), (" ID,y", "2003 repeats")],
)
def test_a_fault_far_down_is_found_on_its_line(tmp_path, line, message):
    (path := tmp_path / "long.csv").write_text("id,y\n" + "1,1.5\n" * 2000 + f" ,\n{line}\n2,2\n")
    with pytest.raises(ValueError, match=message):
        Columns(read_sheet(path, ["y"])).numbers("y")


@pytest.mark.parametrize(("suffix", "delimiter"), [(".csv", ","), (".tsv", "\t")])
def test_text_is_written_as_the_csv_module_writes_it(tmp_path, suffix, delimiter):
    kept = ["a,b", "a\tb", 'a"b', "a\nb", "a\rb", "a\n=b", "", "-1e5", "-2\n", None, -np.inf, True]
    formulas = ["=1", " @a", "\n+a", "-1+1", "-1\n2"]
    header = [f"column, {index}" for index in range(len(kept + formulas))]

    def columns(rare):
        return [["-1.5"] * 1500 + [cell] + ["x"] * (ROWS - 1501) for cell in rare]

    path = tmp_path / f"long{suffix}"
    write_sheet(path, Sheet(header, columns(kept + formulas), [0] * ROWS), overwrite=False)
    rows = zip(*columns(kept + [f"'{cell}" for cell in formulas]), strict=True)
    csv.writer(expected := io.StringIO(), delimiter=delimiter).writerows([header, *rows])
    assert path.read_bytes() == expected.getvalue().encode()
