"""The published tables, at the paper's replication counts."""

import numpy as np
import pandas as pd
import pytest

from jaxtuples.cli import main


@pytest.fixture
def reproduce(tmp_path, capsys):
    def run(table, *options):
        assert (
            main(["reproduce", table, "--csv", str(tmp_path / "out.csv"), *map(str, options)]) == 0
        )
        cells = pd.read_csv(tmp_path / "out.csv")
        assert list(cells.columns[-3:]) == ["value", "mc_se", "published"]
        return cells, capsys.readouterr().out

    return run


def z_scores(cells, replications):
    rate = (cells.value + cells.published) / 2
    error = np.sqrt(2 * rate * (1 - rate) / replications)
    return ((cells.value - cells.published) / error).where(error > 0, 0)


def test_table3(reproduce):
    cells, printed = reproduce("table3")
    ratio = cells.value / cells.published
    assert len(cells) == 210
    assert ratio.between(0.8, 1.2).all()
    assert np.log(ratio).abs().mean() < 0.045
    assert "[2.099]" in printed


def test_table4(reproduce):
    cells, _ = reproduce("table4")
    assert len(cells) == 300
    assert (z_scores(cells, 2000).abs() < 4.5).all()


def test_table8(reproduce):
    cells, _ = reproduce("table8")
    assert cells.published.count() == 360
    drawn = cells[cells.population == "super"]
    assert (z_scores(drawn[drawn.quantity == "coverage"], 2000).abs() < 4.5).all()
    assert (drawn.value / drawn.published)[drawn.quantity == "length"].between(0.96, 1.04).all()


def test_table6_with_one_covariate(reproduce, schools_file):
    cells, _ = reproduce("table6", "--data", schools_file, "--covariates", 1)
    assert len(cells) == 48
    assert (z_scores(cells, 1000).abs() < 4.5).all()
