"""From a design to its analysis, through the files that people have."""

import datetime
import io
import json
import re
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import jaxtuples.numpy as jtn
from jaxtuples.cli import main

X = np.random.default_rng(0).normal(size=24).round(2)
FLAGS = ["--covariates", "x", "--seed", 1]
WRITERS = {"csv": "to_csv", "xlsx": "to_excel", "parquet": "to_parquet", "dta": "to_stata"}


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": X}).to_csv("units.csv", index=False)


@pytest.fixture
def design(cli):
    def run(source="units.csv", out="out.csv", *flags, status=0):
        arms = [] if {"--arms", "--factors"} & set(flags) else ["--arms", "c,t"]
        return cli("design", source, *FLAGS, *arms, "--out", out, *flags, status=status)

    return run


@pytest.fixture
def analyze(cli):
    return lambda path, *flags: json.loads(
        cli("analyze", path, "--outcome", "y", "--json", *flags).out
    )


@pytest.mark.parametrize("suffix", WRITERS)
def test_the_record_survives_sorting_merging_and_other_formats(design, analyze, cli, suffix):
    design("units.csv", f"out.{suffix}", "--factors", "cost=dear:cheap,ads")
    frame = getattr(pd, WRITERS[suffix].replace("to_", "read_"))(f"out.{suffix}")
    outcomes = frame.assign(y=5 * (frame.cost == "cheap") + X / 9)[["jaxtuples_row", "y"]]
    getattr(frame.merge(outcomes).sort_values("x"), WRITERS[suffix])(path := f"results.{suffix}")
    result = analyze(path)
    assert result["names"] == ["ads", "cost", "cost:ads"]
    assert result["estimate"] == pytest.approx([0, 5, 0], abs=0.2)
    assert analyze(path, "--factors", "cost=cheap:dear,ads")["estimate"][1] == pytest.approx(
        -result["estimate"][1]
    )
    printed = cli("analyze", path, "--outcome", "y").out
    assert re.findall(r"^y +(\S+)", printed, re.M) == ["cost", "ads", "cost:ads"]
    assert "guess" not in printed
    assert "All 24 rows are as drawn" in cli("verify", path).out


def test_the_control_lost_rows_and_tampering(design, analyze, cli, capsys):
    design("units.csv", "out.csv", "--arms", "Waitlist,Aid", "--prefix", "new_")
    frame = pd.read_csv("out.csv").assign(y=X)
    frame.to_csv("all.csv")
    assert analyze("all.csv")["names"] == ["Aid - Waitlist"]
    assert analyze("all.csv", "--control", "aid")["names"] == ["Waitlist - Aid"]
    frame[frame.new_block != 3].to_csv("short.csv")
    assert "lacks 2 rows of the 24" in cli("analyze", "short.csv", "--outcome", "y").err
    assert "give each one row" in cli("verify", "short.csv", status=2).err
    pd.concat([frame, frame[:1]]).to_csv("long.csv")
    assert (
        "--cluster new_jaxtuples_row" in cli("analyze", "long.csv", "--outcome", "y", status=2).err
    )
    assert analyze("long.csv", "--cluster", "new_jaxtuples_row")["samples"][0]["units"] == 25
    frame.filter(regex="^y|block|arm").to_csv("bare.csv")
    assert (
        "Aid, is only a guess"
        in cli("analyze", "bare.csv", "--outcome", "y", "--prefix", "new_").out
    )
    frame.loc[4, "new_arm"] = {"Aid": "Waitlist", "Waitlist": "Aid"}[frame.new_arm[4]]
    frame.to_csv("edited.csv")
    assert main(["verify", "edited.csv"]) == 1
    assert re.findall(r"^(\d+) +new_arm", capsys.readouterr().out, re.M) == ["6"]


def test_a_file_of_format_1_gives_the_effect_that_it_did(analyze):
    """Commit 0ecd00f wrote it, and gave this estimate and standard error."""
    result = analyze(Path(__file__).parents[1] / "stored" / "assigned_1.csv")
    assert result["estimate"] + result["std_error"] == pytest.approx([0.0442, 0.4021], abs=5e-5)


def test_clusters_and_balance_reach_the_analysis(design, analyze):
    village = np.repeat(np.arange(16), np.arange(16) % 3 + 1)
    frame = pd.DataFrame({"village": village, "x": np.sin(np.arange(len(village)) ** 2)})
    frame.to_csv("people.csv", index=False)
    assert (
        "cluster size" in design("people.csv", "out.csv", "--cluster", "village", "--balance").out
    )
    assigned = pd.read_csv("out.csv")
    means = frame.groupby("village").x.agg(["mean", "size"])
    expected = jtn.design(means, ["c", "t"], seed=1, balance=True)
    assert assigned.arm.tolist() == expected.arm[village].tolist()
    assigned.assign(y=frame.x**2).to_csv("results.csv")
    method = analyze("results.csv")["method"]
    assert (method["clustered"], method["adjustment"]) == (True, "cross_fit")


def test_labels_go_by_their_codes_and_declared_order(analyze):
    twin = pd.DataFrame({"block": np.arange(24) // 2, "arm": np.arange(24) % 2})
    twin["y"] = twin.block + twin.arm + X
    towns = {code: f"town {letter}" for code, letter in enumerate("kbacgjedihfl")}
    labels = {"arm": {0: "Untreated", 1: "Treated"}, "block": towns}
    twin.to_stata("data.dta", value_labels=labels)
    pyreadstat.write_sav(twin, "data.sav", variable_value_labels=labels)
    (ordered := pd.read_stata("data.dta")).to_parquet("data.parquet")
    expected = jtn.analyze(twin.y, twin.arm, twin.block)
    enums = (
        pl.Series(list(ordered[name]), dtype=pl.Enum(labels[name].values())) for name in labels
    )
    fits = jtn.analyze(twin.y, ordered.arm, ordered.block), jtn.analyze(twin.y, *enums)
    results = [analyze(f"data.{suffix}") for suffix in ("dta", "sav", "parquet")]
    for result in [*results, analyze("data.dta", "--control", 0), *(fit.to_dict() for fit in fits)]:
        assert result["names"] == ["Treated - Untreated"]
        assert result["std_error"] == pytest.approx(expected.std_error)


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_a_stata_copy_keeps_everything(design, version):
    frame = pd.DataFrame({"x": X, "id": np.float32(123456816 + 16 * np.arange(24))})
    frame["month"], frame["kind"] = pd.date_range("2020", periods=24, freq="MS"), np.int8(1)
    frame["story"] = "long" * (600 if version > 114 else 2)
    options = {"convert_dates": {"month": "tm"}, "value_labels": {"kind": {1: "one", 9: "unused"}}}
    frame.to_stata("a.dta", version=version, data_label="A", variable_labels={"x": "X"}, **options)
    before, old = pyreadstat.read_dta("a.dta")
    assert not design("a.dta", "a.dta", "--overwrite").err
    after, new = pyreadstat.read_dta("a.dta")
    pd.testing.assert_frame_equal(after[list(before)], before)
    for field in ("original_variable_types", "readstat_variable_types", "column_names_to_labels"):
        assert getattr(old, field).items() <= getattr(new, field).items()
    assert (new.value_labels, new.file_label) == (old.value_labels, "A")
    assert pd.read_stata("a.dta").arm.tolist() == jtn.design(X, ["c", "t"], seed=1).arm.tolist()


def test_an_old_stata_file_in_a_code_page(design):
    city = "Москва".encode("cp1251").decode("latin-1")
    pd.DataFrame({"x": X, "city": city}).to_stata("old.dta", version=114)
    design("old.dta", "out.csv", "--encoding", "cp1251")
    assert pd.read_csv("out.csv").city[0] == "Москва"


def test_a_workbook_keeps_its_sheets_formats_and_formulas(design):
    (book := openpyxl.Workbook()).active.title = "Baseline"
    for row in (["A title"], [], ["x", "twice"], *([x, f"=2*A{i}"] for i, x in enumerate(X, 4))):
        book.active.append(row)
    book.active["A4"].number_format = "0.0%"
    book.create_sheet("Notes")["A1"] = "keep me"
    book.save("book.xlsx")
    assert "Only one sheet" in design("book.xlsx").err
    assert not design("book.xlsx", "book.xlsx", "--overwrite").err
    page, notes = openpyxl.load_workbook("book.xlsx").worksheets
    assert (page.title, page["A4"].number_format, page["B4"].value) == ("Baseline", "0.0%", "=2*A4")
    assert (page["A1"].value, notes["A1"].value) == ("A title", "keep me")
    assert [cell.value for cell in page["D"][2:]] == ["arm", *pd.read_csv("out.csv").arm]


def test_an_input_is_not_replaced_by_less(design, cli, tmp_path):
    text = "A title\n" + (tmp_path / "units.csv").read_text()
    (tmp_path / "units.csv").write_text(text)
    assert "is not replaced" in design("units.csv", "units.csv", "--overwrite", status=2).err
    flags = ["--outcome", "x", "--out", "units.csv", "--overwrite"]
    assert "is the input" in cli("analyze", "units.csv", *flags, status=2).err
    assert (tmp_path / "units.csv").read_text() == text


@pytest.mark.parametrize("suffix", ["dta", "xlsx", "parquet"])
def test_odd_names_and_types_are_written_and_numbers_stay_numbers(design, tmp_path, suffix):
    rows = [f"{i},{x},{'NA' if i == 5 else f'{i}.50'},a,b,00{i},{i}" for i, x in enumerate(X)]
    (tmp_path / "odd.csv").write_text("\n".join([",x,price,class,class,code,in", *rows]))
    printed = design("odd.csv", f"out.{suffix}")
    assert ("'' as unnamed" in printed.err) == (suffix == "dta")
    frame = getattr(pd, WRITERS[suffix].replace("to_", "read_"))(f"out.{suffix}")
    assert (frame.price[1], frame.price.isna().sum()) == (1.5, 1)
    assert suffix == "xlsx" or frame.code[1] == "001"
    typed = {"x": X, "wait": datetime.timedelta(hours=30), "tags": [["a"]] * 24}
    pd.DataFrame(typed | {"at": pd.Timestamp("2020", tz="UTC")}).to_parquet("typed.parquet")
    design("typed.parquet", f"typed_out.{suffix}")


def lines(header, cell, separator=","):
    return "\n".join([header, *(f"{x}{separator}{cell(i)}" for i, x in enumerate(X))]) + "\n"


@pytest.mark.parametrize(
    ("text", "flags", "said"),
    [
        (
            lines("x\ty", lambda i: {3: '"pipe', 9: 'pipe"'}.get(i, "a"), "\t"),
            [],
            "Line 5 has a quote",
        ),
        (lines("x,y", lambda i: ["1-5", "6-10", "11"][i % 3]), ["--covariates", "y"], "y=6-10"),
        (lines("x,y", lambda i: f"{50 + i} USD"), ["--covariates", "y"], "as in '50 USD'"),
        (lines("x,y", lambda i: ["NA", "EU"][i % 2]), ["--strata", "y"], "NA is read as a label"),
        (lines("x,y", lambda i: "a") + "3,Total\n", [], "Line 26 looks like a total"),
        ('"x" "z"\n' + "".join(f'"{i + 1}" {x} 0\n' for i, x in enumerate(X)), [], "R's row names"),
    ],
    ids=["inches", "bands", "units", "region", "total", "row names"],
)
def test_text_as_people_type_it(design, monkeypatch, text, flags, said):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    printed = design("-", "out.csv", *flags)
    assert said in printed.out + printed.err
    assert len(pd.read_csv("out.csv")) == text.count("\n") - 1


def test_a_total_is_refused_and_decimals_are_shown_as_typed(design, analyze, tmp_path):
    rows = "".join(f"s{i},{i + 1}\n" for i in range(24))
    (tmp_path / "total.csv").write_text(f"name,x\n{rows}Total,300\n")
    assert "Line 26 looks like a total" in design("total.csv", status=2).err
    doses = {"y": X, "arm": ["0.5", "1.0"] * 12, "block": np.arange(24) // 2}
    pd.DataFrame(doses).to_csv("doses.csv")
    assert analyze("doses.csv", "--neighbors", "block")["names"] == ["1.0 - 0.5"]


@pytest.mark.parametrize("command", ["design", "verify", "analyze", "power", "reproduce"])
def test_every_flag_has_help_and_every_command_an_example(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    text = capsys.readouterr().out
    optional = set(re.findall(r"\[(--[\w-]+)", text.partition("\n\n")[0]))
    entries = {entry.split()[0].rstrip(","): entry for entry in re.split(r"\n  (?=--)", text)[1:]}
    assert optional
    assert [flag for flag in optional if "default:" not in entries[flag]] == []
    assert f"Example: jaxtuples {command}" in text


def test_a_script_with_no_font_is_named():
    arm = np.array(["control", "\U00013000"])[np.arange(24) % 2]
    with pytest.warns(jtn.DataWarning, match="Install Noto Sans Egyptian"):
        jtn.analyze(X, arm, np.arange(24) // 2).plot()
