"""A copy keeps every value, even one that Python cannot hold."""

import datetime
import itertools
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from jaxtuples.cli._files import Columns, read_sheet, write_copy

SUFFIXES = ["csv", "tsv", "xlsx", "dta", "parquet"]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path):
    return Columns(read_sheet(Path(path), ["y"]))


def copy(source, target):
    columns = read(source)
    with warnings.catch_warnings(action="ignore"):  # Of labels and formats.
        added = {Path(target).stem: [1] * len(columns.sheet.lines)}
        write_copy(Path(target), Path(source), columns, added, [], overwrite=True)
    return read(target)


@pytest.mark.parametrize(("first", "second"), list(itertools.product(SUFFIXES, repeat=2)))
def test_every_bit_of_a_float_is_kept(first, second):
    rng = np.random.default_rng(0)
    y = rng.normal(size=60) * 10.0 ** rng.integers(-300, 300, 60)
    y[:9] = 0.1 + 0.2, 1.1 * 3, 5e-324, -0.0, 2.0**53 + 2, 1e22, 1e15 + 0.5, 3, np.nan
    pd.DataFrame({"id": range(60), "y": y, "z": np.arange(60) * 0.1}).to_csv("in.csv", index=False)
    for found in (copy("in.csv", f"a.{first}"), copy(f"a.{first}", f"b.{second}")):
        assert list(map(float.hex, found.numbers("y"))) == list(map(float.hex, y))
        assert found.numbers("z").tolist() == (np.arange(60) * 0.1).tolist()


def test_a_workbook_of_tenths_verifies(cli):
    scores = np.random.default_rng(0).integers(0, 30, 24) * 0.1
    pd.DataFrame({"score": scores}).to_csv("in.csv", index=False)
    cli(
        "design", "in.csv", "--covariates", "score", "--arms", "c,t", "--seed", 1, "--out", "o.xlsx"
    )
    assert read("o.xlsx").numbers("score").tolist() == scores.tolist()
    cli("verify", "o.xlsx")


def readstat(suffix, cells, display=None):
    frame = pd.DataFrame({"y": [1.5, 2.5], "odd": cells, "on": [datetime.date(2020, 1, 2)] * 2})
    write = getattr(pyreadstat, f"write_{suffix}")
    write(frame, path := Path(f"in.{suffix}"), variable_format=display and {"odd": display})
    path.write_bytes(path.read_bytes().replace(b"cafX", b"caf\xc3"))
    return path


def parquet(cells, **options):
    pq.write_table(pa.table({"y": [1.5, 2.5], "odd": cells}), "in.parquet", **options)
    return "in.parquet"


def workbook(xml):
    book = openpyxl.Workbook()
    for row in (["y", "odd"], [1.5, datetime.date(2020, 1, 2)], [2.5, datetime.date(2020, 1, 3)]):
        book.active.append(row)
    book.save("sound.xlsx")
    with zipfile.ZipFile("sound.xlsx") as sound, zipfile.ZipFile("in.xlsx", "w") as odd:
        for name in sound.namelist():
            odd.writestr(name, sound.read(name).replace(b't="n"><v>43833</v>', xml))
    return "in.xlsx"


DAY = 86_400
FAR = int(np.datetime64("12000-03-04").astype(int))  # Days from 1970.
ODD = {
    "Stata day": (lambda: readstat("dta", [0.0, FAR + 3653], "%td"), "12000-03-04"),
    "Stata time": (lambda: readstat("dta", [0, (FAR + 3653) * DAY * 1e3], "%tc"), "12000-03-04"),
    "Stata huge": (lambda: readstat("dta", [0, 1e30], "%td"), "1e+30"),
    "Stata text": (lambda: readstat("dta", ["é", "cafX"]), r"caf\xc3"),
    "SPSS day": (lambda: readstat("sav", [0.0, (FAR + 141_428) * DAY], "DATE11"), "12000-03-04"),
    "SPSS text": (lambda: readstat("sav", ["é", "cafX"]), "caf"),
    "Parquet day": (lambda: parquet(pa.array([0, FAR], pa.date32())), "12000-03-04"),
    "Parquet zoned": (
        lambda: parquet(pa.array([None, FAR * DAY * 1000], pa.timestamp("ms", "UTC"))),
        "12000-03-04",
    ),
    "Parquet of Spark": (
        lambda: parquet(
            [None, datetime.datetime(9999, 12, 31)], use_deprecated_int96_timestamps=True
        ),
        "9999-12-31",
    ),
    "Parquet list": (lambda: parquet(pa.array([[0], [FAR]], pa.list_(pa.date32()))), "12000-03-04"),
    "Parquet span": (lambda: parquet(pa.array([0, 2**62], pa.duration("s"))), str(2**62)),
    "Parquet text": (lambda: parquet(pa.array([b"a", b"caf\xc3"]).view(pa.string())), r"caf\xc3"),
    "Parquet early": (lambda: parquet([None, datetime.date(1, 1, 1)]), "0001-01-01"),
    "xlsx serial": (lambda: workbook(b't="n"><v>99999999</v>'), "99999999"),
    "xlsx date": (lambda: workbook(b't="d"><v>0000-00-00</v>'), "0000-00-00"),
    "xlsx number": (lambda: workbook(b't="n"><f>1/0</f><v>INF</v>'), "INF"),
}


@pytest.mark.parametrize("case", ODD)
def test_an_odd_value_refuses_no_file_and_is_copied(case):
    write, kept = ODD[case]
    source = write()
    for found in (read(source), *(copy(source, f"copy.{suffix}") for suffix in SUFFIXES)):
        assert found.numbers("y").tolist() == [1.5, 2.5]
        assert kept in str(found.sheet.column("odd")[1])
        assert not found.sheet.has("on") or "2020-01-02" in str(found.sheet.column("on")[1])
