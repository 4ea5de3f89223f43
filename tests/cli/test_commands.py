import csv
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxtuples.numpy as jtn
from jaxtuples.cli import main
from jaxtuples.cli._commands import _reproduce
from jaxtuples.cli._files import _sheet

RNG = np.random.default_rng(0)
ARMS = ["contrôle", "cash"] * 8
Y = RNG.normal(1500, 400, 16).round(2)
CLEAN = "id,block,arm,y\n" + "".join(f"{i:03},{i // 2 + 1},{ARMS[i]},{Y[i]}\n" for i in range(16))
DESIGN = ["--covariates", "y", "--arms", "a,b=2", "--seed", 7, "--prefix", "new_"]


@pytest.fixture
def analyze(cli, tmp_path):
    def run(content, *options, name="data.csv", status=0):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        flags = ["--outcome", "y", "--control", "contrôle", "--json", *options]
        printed = cli("analyze", tmp_path / name, *flags, status=status)
        return printed.err if status else json.loads(printed.out)

    return run


VARIANTS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "unmarked utf16": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";").replace(";1", ";1,").replace(";1,;", ";1;"),
    "bare cr": CLEAN.replace("\n", "\r"),
    "title": "Results, wave 2\n,,,\n" + CLEAN.replace("\n004", "\n\n,,,\n004"),
    "spaces and case": CLEAN.replace("cash", " Cash ", 2).replace("arm,y", " ARM ,Y"),
    "full stop and wide letters": CLEAN.replace("cash", "cash.", 1).replace(
        "cash,", "\uff43ash,", 1
    ),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "float blocks": CLEAN.replace(",2,", ",2.0,", 1),
    "decomposed accent": CLEAN.replace("ô", "o\u0302", 3),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_files_as_people_save_them(analyze, variant):
    expected = jtn.analyze(Y, ARMS, np.arange(16) // 2, control="contrôle")
    result = analyze(VARIANTS[variant])
    assert result["names"] == ["cash - contrôle"]
    np.testing.assert_allclose(
        [result["estimate"], result["std_error"]], [expected.estimate, expected.std_error]
    )


@pytest.mark.parametrize("suffix", ["xlsx", "dta"])
def test_workbooks_and_stata_files(analyze, tmp_path, suffix):
    frame = pd.DataFrame({"block": np.arange(16) // 2, "arm": pd.Categorical(ARMS), "y": Y})
    if suffix == "dta":
        frame.astype({"y": "float32"}).to_stata(tmp_path / "data.dta", version=118)
    else:
        frame.to_excel(tmp_path / "data.xlsx", startrow=2)
    assert analyze(None, name=f"data.{suffix}")["estimate"] == analyze(CLEAN)["estimate"]
    damaged = (tmp_path / f"data.{suffix}").read_bytes()[:700]
    assert "not a readable" in analyze(damaged, name=f"data.{suffix}", status=2)


@pytest.mark.parametrize("token", ["NA", ".", "", " n/a "])
def test_missing_values(analyze, token):
    content = CLEAN.replace(str(Y[0]), token)
    assert "Pass --missing drop_blocks or --missing available" in analyze(content, status=2)
    assert analyze(content, "--missing", "drop_blocks")["samples"][0]["blocks"] == 7


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("block", "blok"), "Did you mean 'blok'"),
        (CLEAN.replace("id", "y"), "2 columns are called 'y'"),
        (CLEAN.replace(str(Y[3]), "TBD"), "line 5 has 'TBD'"),
        (CLEAN.replace(str(Y[3]), "1,5"), "Line 5 has 5 cells"),
        (CLEAN.replace(str(Y[3]), '"1,5"'), "line 5 has '1,5'"),
        (CLEAN.replace("003,2", "003,"), "no value on line 5"),
        (CLEAN + CLEAN, "Line 18 repeats the header"),
        (CLEAN.replace("003", '"003'), "Check its quotes"),
        ("block;arm;y\n1;contrôle;1.234\n1;b;2.500\n", "--decimal"),
        ("block\tarm\ty\n1\tcontrôle\t850\n1\tb\t12.500\n", "--decimal"),
        (CLEAN.replace("ô", "o").replace("cash", "деньги").encode("cp1251"), "--encoding"),
        ("", "no rows"),
        (bytes(range(256)), "Save it as"),
        (CLEAN.replace("\n", ",4\n").replace("y,4", "y,jaxtuples_format"), "later release"),
    ],
)
def test_doubtful_files_are_refused_with_the_cause(analyze, content, message):
    assert message in analyze(content, status=2)


def test_a_large_file_is_refused(analyze, monkeypatch):
    monkeypatch.setattr(_sheet, "MOST_BYTES", 100)
    assert "limit" in analyze(CLEAN, status=2)


def test_an_assignment_file_of_format_1_opens(analyze):
    rows = [*CLEAN.splitlines()[1:], "016,-1,cash,3.0"]
    header = "id,block,arm,y,jaxtuples_seed,jaxtuples_matcher,jaxtuples_format\r\n"
    result = analyze(header + "".join(f"{row},7,sort/mahalanobis,1\r\n" for row in rows))
    assert result["estimate"] == analyze(CLEAN)["estimate"]
    assert result["samples"][0]["left_out"]["leftover"] == 1


def test_design_keeps_the_columns_and_never_overwrites_unasked(cli, tmp_path):
    source, out = tmp_path / "units.csv", tmp_path / "assigned.csv"
    source.write_text(CLEAN.replace("\n001", '\n" 001,""a"""'), "utf-8")
    assert "largest gap" in cli("design", source, *DESIGN, "--out", out).out
    before, after = (
        list(csv.reader(path.read_text("utf-8").splitlines())) for path in (source, out)
    )
    plan = jtn.design(Y, {"a": 1, "b": 2}, seed=7)
    assert [row[:4] for row in after] == before
    assert [row[4:9] for row in after[1:]] == [
        [str(block), arm, "7", "sort/mahalanobis", "2"]
        for block, arm in zip(plan.block, plan.arm, strict=True)
    ]
    out.write_text("precious")
    assert "--overwrite" in cli("design", source, *DESIGN, "--out", out, status=2).err
    assert (
        "already a column block"
        in cli("design", source, *DESIGN[:-2], "--out", out, "--overwrite", status=2).err
    )
    assert out.read_text() == "precious"
    assert len(list(tmp_path.iterdir())) == 2


def test_text_stays_text_in_every_format(cli, tmp_path):
    (source := tmp_path / "units.csv").write_text(CLEAN.replace("\n001", "\n=1+1"), "utf-8")
    for suffix in ("xlsx", "dta"):
        cli("design", source, *DESIGN, "--out", tmp_path / f"out.{suffix}")
    cells = list(openpyxl.load_workbook(tmp_path / "out.xlsx").active.iter_rows(min_row=2))
    assert [(row[0].value, row[0].data_type) for row in cells[:2]] == [("000", "s"), ("=1+1", "s")]
    assert [row[3].value for row in cells] == Y.tolist()
    assert pd.read_stata(tmp_path / "out.dta").id[:2].tolist() == ["000", "=1+1"]
    cli("design", tmp_path / "out.xlsx", *DESIGN[:-1], "again_", "--out", tmp_path / "out.csv")
    assert "\n'=1+1," in (tmp_path / "out.csv").read_text("utf-8")


def test_stata_types_and_labels_survive_design(cli, tmp_path):
    frame = pd.DataFrame({"id": list("12345678"), "region": [1, 2, 3, 4] * 2, "odd": [98, 99] * 4})
    frame["day"] = pd.Timestamp("2024-02-01")
    labels = {"region": dict(enumerate("NESW", 1)), "odd": {98: "Missing", 99: "Missing"}}
    frame.to_stata(
        tmp_path / "a.dta", write_index=False, value_labels=labels, convert_dates={"day": "td"}
    )
    flags = ["--covariates", "region", "--arms", "a,b", "--seed", 0, "--out", tmp_path / "b.dta"]
    printed = cli("design", tmp_path / "a.dta", *flags)
    assert "region=W" in printed.out
    assert not printed.err
    result = pd.read_stata(tmp_path / "b.dta", columns=["id", "region", "day"])
    assert (result.id.tolist(), result.region.tolist()) == (list("12345678"), list("NESW" * 2))
    assert (result.day == frame.day).all()


def test_labels_keep_their_thousands(analyze):
    assert analyze(CLEAN.replace("cash", '"1,000"'))["names"] == ["1,000 - contrôle"]


def test_a_factorial_from_design_to_every_output(cli, tmp_path):
    pd.DataFrame({"x": RNG.normal(size=42), "y": RNG.normal(size=42)}).to_csv(tmp_path / "a.csv")
    flags = ["--covariates", "x", "--factors", "price=cheap:dear,ads", "--seed", 1]
    cli(
        "design",
        tmp_path / "a.csv",
        *flags,
        "--out",
        tmp_path / "b.tsv",
        "--plot",
        tmp_path / "b.svg",
    )
    files = [
        "--out",
        tmp_path / "c.csv",
        "--plot",
        tmp_path / "c.png",
        "--half-normal",
        tmp_path / "c.pdf",
    ]
    printed = cli(
        "analyze",
        tmp_path / "b.tsv",
        "--outcome",
        "y",
        "--factors",
        "price=dear,ads",
        "--latex",
        "--joint",
        *files,
    ).out
    assert "price from dear to cheap" in printed
    assert "2 left over" in printed
    assert pd.read_csv(tmp_path / "c.csv").names.tolist() == ["ads", "price", "price:ads"]
    assert len(list(tmp_path.iterdir())) == 6


def test_contrasts_by_name(analyze):
    result = analyze(CLEAN, "--contrast", "back:CASH=-1,contrôle=1")
    assert (result["names"], result["estimate"]) == (["back"], [-analyze(CLEAN)["estimate"][0]])
    assert "like 'gap:" in analyze(CLEAN, "--contrast", "cash", status=2)


@pytest.mark.parametrize(("rows", "message"), [(5, "too small"), (30, "no variation")])
def test_a_useless_pilot(cli, tmp_path, rows, message):
    pd.DataFrame({"x": range(rows), "y": 1}).to_csv(tmp_path / "pilot.csv")
    flags = ["--outcome", "y", "--covariates", "x", "--arms", 2, "--effect", 1, "--units", 400]
    assert message in cli("power", tmp_path / "pilot.csv", *flags, status=2).err


def start(cache, *arguments):
    environment = {**os.environ, "XDG_CACHE_HOME": str(cache)}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    command = [sys.executable, "-m", "jaxtuples", *arguments]
    return subprocess.Popen(
        command, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (data := tmp_path / "data.csv").write_text(CLEAN, "utf-8")
    with start(data, "analyze", data, "--outcome", "y") as job:  # A file where a folder should be.
        printed, errors = job.communicate(timeout=120)
    assert (job.returncode, errors) == (0, "")
    assert "8 blocks" in printed


@pytest.fixture
def ctrl_c():
    """A background job ignores it, and so would its children."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def test_the_cache_is_used_and_ctrl_c_ends_cleanly(ctrl_c, tmp_path):
    with start(tmp_path, "reproduce", "table8", "--replications", "10000000") as job:
        while not list(tmp_path.glob("jaxtuples/*")) and job.poll() is None:
            time.sleep(0.05)
        job.send_signal(signal.SIGINT)
        try:
            _, errors = job.communicate(timeout=120)
        finally:
            job.kill()
    assert (job.returncode, errors) == (130, "jaxtuples: interrupted\n")


def test_ctrl_c_in_a_finaliser_is_not_lost(ctrl_c, monkeypatch, capsys):
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    def run(options):
        Interrupted()
        for _ in range(1000):
            time.sleep(0.01)

    monkeypatch.setattr(_reproduce, "run", run)
    assert main(["reproduce", "table3"]) == 130
    assert capsys.readouterr().err == "jaxtuples: interrupted\n"
