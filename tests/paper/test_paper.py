"""The published tables, at the paper's replication counts."""

import io

import numpy as np
import pandas as pd
import pytest

from jaxtuples.cli._commands import _reproduce
from jaxtuples.paper import _ghana, _models, _schools
from jaxtuples.paper._table import Settings


@pytest.fixture
def reproduce(tmp_path, cli):
    def run(table, *options):
        printed = cli("reproduce", table, "--csv", tmp_path / "out.csv", *options).out
        cells = pd.read_csv(tmp_path / "out.csv")
        assert list(cells.columns[-3:]) == ["value", "mc_se", "published"]
        return cells, printed

    return run


def z_scores(cells, replications):
    rate = (cells.value + cells.published) / 2
    error = np.sqrt(2 * rate * (1 - rate) / replications)
    return ((cells.value - cells.published) / error).where(error > 0, 0)


@pytest.mark.optimised
def test_table3(reproduce):
    cells, printed = reproduce("table3")
    ratio = cells.value / cells.published
    assert len(cells) == 210
    assert ratio.between(0.8, 1.2).all()
    assert np.log(ratio).abs().mean() < 0.045
    assert "[2.099]" in printed


@pytest.mark.optimised
def test_table4(reproduce):
    cells, _ = reproduce("table4")
    assert len(cells) == 300
    assert (z_scores(cells, 2000).abs() < 4.5).all()


def test_table8(reproduce, monkeypatch):
    monkeypatch.setattr(_models, "SIZES", (40, 1000))
    cells, _ = reproduce("table8")
    assert cells.published.count() == 144
    drawn = cells[cells.population == "super"]
    assert (z_scores(drawn[drawn.quantity == "coverage"], 2000).abs() < 4.5).all()
    assert (drawn.value / drawn.published)[drawn.quantity == "length"].between(0.96, 1.04).all()


@pytest.mark.parametrize(("covariates", "factors", "count"), [(1, 5, None), (4, 1, 500)])
@pytest.mark.optimised
def test_a_column_of_tables_5_and_6(monkeypatch, schools_file, covariates, factors, count):
    monkeypatch.setattr(_schools, "FACTORS", [factors])  # The whole tables take minutes.
    data = pd.read_csv(schools_file).to_dict("list")
    settings = Settings(seed=0, data=data, covariates=[covariates], replications=count)
    mse, rates = (
        pd.read_csv(io.StringIO(table.to_csv()))
        for table in _schools.start_tables(settings, ["table5", "table6"])()
    )
    assert (len(mse), len(rates)) == (6, 8)
    assert (abs(mse.value - mse.published) < 4.5 * mse.mc_se + 0.05 * mse.published).all()
    assert (z_scores(rates, count or 1000).abs() < 4.5).all()


def test_power_curves_on_the_stand_in(reproduce, tmp_path):
    options = ["--covariates", 1, "--replications", 64, "--plot", tmp_path / "curves.png"]
    cells, printed = reproduce("power-curves", *options, "--checkpoint", tmp_path / "progress")
    assert [path.name for path in (tmp_path / "progress").iterdir()] == ["power-curves-1.ckpt"]
    assert "synthetic stand-in" in printed
    assert "[" not in printed
    assert cells.published.isna().all()
    assert cells.value[cells.tau == 0].max() < 0.2 < 0.8 < cells.value[cells.tau == 0.1].min()
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")


def test_table10(reproduce, schools_file):
    cells, _ = reproduce("table10", "--data", schools_file)
    np.testing.assert_allclose(cells.value, cells.published, rtol=0.003, atol=5e-4)


def test_table11(reproduce, ghana_file):
    cells, printed = reproduce("table11", "--data", ghana_file)
    robust = cells[cells.variance == "robust"].set_index(["subgroup", "quantity"])
    # The paper prints 21.63 for this one; statsmodels gives 21.6438.
    assert robust.value["all", "in_kind_se"] == pytest.approx(21.6438, abs=1e-4)
    others = robust.drop(("all", "in_kind_se"))
    assert len(others) == 14
    np.testing.assert_allclose(others.value, others.published, atol=0.01)
    assert "high_profit column" in printed


def test_table7_with_a_high_profit_column(reproduce, ghana_file, tmp_path):
    firms = pd.read_csv(ghana_file)
    firms.assign(high_profit=firms.block % 2).to_csv(tmp_path / "firms.csv", index=False)
    cells, printed = reproduce("table7", "--data", tmp_path / "firms.csv")
    values = cells.set_index(["variance", "subgroup", "quantity"]).value
    assert len(values) == 50
    assert values["tuples", "all", "cash_se"] == pytest.approx(14.15, abs=1e-4)
    assert "rebuilt" in printed


def test_table9_without_heterogeneity(reproduce, ghana_file, monkeypatch):
    monkeypatch.setattr(_ghana, "SIZES", (360,))
    cells, _ = reproduce("table9", "--data", ghana_file)
    drawn = cells[(cells.population == "super") & (cells.gamma == 0)]
    assert (z_scores(drawn[drawn.quantity == "coverage"], 2000).abs() < 4.5).all()
    assert (drawn.value / drawn.published)[drawn.quantity == "length"].between(0.96, 1.04).all()


def test_all_writes_a_text_and_a_csv_file_for_each_table(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(_reproduce, "DATA_OF", {"table10": "schools", "table7": "ghana"})
    printed = cli("reproduce", "all", "--out", tmp_path / "new")
    assert sorted(path.name for path in (tmp_path / "new").iterdir()) == [
        "table10.csv",
        "table10.txt",
    ]
    assert "need the Ghana file" in printed.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["table7"], "Pass it with --data"),
        (["all"], "--out DIR"),
        (["table3", "--replications", 0], "at least 2"),
        (["table6", "--covariates", 10], "--covariates must be one of"),
        (["table3", "--plot", "a.png"], "for power-curves"),
        (["table5", "--data", "absent.csv"], "absent.csv: No such file"),
        (["table3", "--checkpoint", __file__], "takes a folder"),
        (["table2"], "invalid choice"),
    ],
)
def test_bad_arguments(cli, arguments, message):
    assert message in cli("reproduce", *arguments, status=2).err
