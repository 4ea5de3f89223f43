import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtuples.numpy as jtn
from jaxtuples.estimators._base import _neighbours
from jaxtuples.tuning import _forecast

X, NOISE = np.random.default_rng(0).normal(size=(2, 1000))


@pytest.fixture(autouse=True)
def _few_sizes(monkeypatch):
    monkeypatch.setattr(_forecast, "_DRAWN", 16)


def events(rate):
    return 1.0 * (stats.rankdata(NOISE) <= 1000 * rate)


def welch_power(control, treated, units):
    """Exactly, over all counts of events in two arms."""
    n = units // 2
    first, second = np.meshgrid(*[np.arange(n + 1)] * 2, indexing="ij")
    parts = [count * (n - count) / (n**2 * (n - 1)) + 1e-30 for count in (first, second)]
    df = (n - 1) * sum(parts) ** 2 / (parts[0] ** 2 + parts[1] ** 2)
    chance = stats.binom.pmf(first, n, control) * stats.binom.pmf(second, n, treated)
    likely = chance > 1e-12
    statistic = (abs(second - first) / n / sum(parts) ** 0.5)[likely]
    return chance[likely] @ (stats.t.sf(statistic, df[likely]) < 0.025)


@pytest.mark.parametrize(
    ("rate", "effect"), [(0.02, 0.03), (0.01, 0.09), (0.05, -0.04), (0.5, 0.3)]
)
def test_an_events_variance_moves_with_its_rate(rate, effect):
    table = jtn.power(X, events(rate), arms=2, effect=effect, units=686, seed=0)
    units = table.required_units["complete"]
    assert welch_power(rate, rate + effect, units) == pytest.approx(0.8, abs=0.025)
    assert table.power["complete"] == pytest.approx(welch_power(rate, rate + effect, 686), abs=0.02)
    fewest, most = table.required_units_interval["complete"]
    assert fewest < units < most


def test_the_command_line_agrees_and_refuses_an_impossible_rate(cli, tmp_path):
    pd.DataFrame({"x": X, "y": events(0.02)}).to_csv(file := tmp_path / "pilot.csv")
    flags = ["--outcome", "y", "--covariates", "x", "--arms", 2, "--units", 686, "--json"]
    printed = json.loads(cli("power", file, *flags, "--effect", 0.03).out)
    table = jtn.power(X, events(0.02), arms=2, effect=0.03, units=686, seed=0)
    assert printed["required_units"] == table.required_units
    assert table.required_units["complete"] == pytest.approx(1170, rel=0.04)
    assert "between -0.02 and 0.98" in cli("power", file, *flags, "--effect", -0.05, status=2).err


def test_a_small_experiment_has_the_power_of_students_t():
    table = jtn.power(X, stats.zscore(NOISE), arms=2, effect=2, units=8, seed=0)
    assert table.power["complete"] == pytest.approx(0.61, abs=0.005)  # Of Welch's test.
    assert table.required_units["complete"] == table.required_units["matched_tuples"] == 12


def test_the_forecast_switches_variance_where_the_estimator_does():
    for name in ("_SIGNIFICANT", "_INFLATED"):
        assert getattr(_forecast, name) == getattr(_neighbours, name)


def test_a_pilots_labels_are_read_as_an_analysis_reads_them(cli, tmp_path):
    y = events(0.02)
    expected = jtn.power(X, y, arms=2, effect=0.03, units=686, seed=0).required_units["complete"]
    coded = pd.DataFrame({"x": X, "y": (2 - y).astype(int), "z": np.where(y, "ill", "well")})
    coded.to_stata(file := tmp_path / "pilot.dta", value_labels={"y": {1: "yes", 2: "no"}})
    flags = [file, "--covariates", "x", "--arms", 2, "--units", 686, "--effect", 0.03]
    assert "--event" in cli("power", *flags, "--outcome", "z", status=2).err
    for more, label in (["y"], "yes"), (["z", "--event", "ill"], "ill"):
        printed = cli("power", *flags, "--outcome", *more).out
        assert f"on the rate of {label}" in printed
        assert f"{expected:,}" in printed
