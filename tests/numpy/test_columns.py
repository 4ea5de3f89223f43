"""Outcomes, blocks and clusters as people keep them."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxtuples.numpy as jtn
from jaxtuples.numpy._inputs import Covariates, Labels, as_outcome
from tests.conftest import data_file

RNG = np.random.default_rng(0)
ARM, PAIR = np.tile([0, 1], 12), np.repeat(np.arange(1, 13), 2)
WAVE, BLOCK = (PAIR - 1) // 6 + 1, (PAIR - 1) % 6 + 1
Y, HAPPENED = RNG.normal(size=24) + ARM, RNG.random(24) < 0.6 - 0.3 * ARM
NAN = np.nan


def assert_same(fit, other):
    np.testing.assert_allclose([fit.estimate, fit.std_error], [other.estimate, other.std_error])


@pytest.mark.parametrize(
    ("values", "event", "expected"),
    [
        (["Yes", "no", " YES ", None, "", "NA"], None, [1, 0, 1, NAN, NAN, NAN]),
        (["n", "Y", "N"], None, [0, 1, 0]),
        (["FALSE", "true"], None, [0, 1]),
        (["2. No", "1. Yes"], None, [0, 1]),
        (["2. No", "1. Yes"], 2, [1, 0]),
        (["no", "no"], "yes", [0, 0]),
        (["yes", "no"], "No", [0, 1]),
        ([True, None, False], None, [1, NAN, 0]),
        (np.array([True, False]), False, [0, 1]),
        (pd.array([True, None, False]), None, [1, NAN, 0]),
        (pd.Categorical(["no", None, "yes"], ["yes", "no"]), None, [0, NAN, 1]),
        (pl.Series(["no", None, "yes"], dtype=pl.Categorical), None, [0, NAN, 1]),
        ([1, 2, NAN], None, [1, 2, NAN]),
        (["1", "2.5"], None, [1, 2.5]),
        ([1, 2, NAN], 1, [1, 0, NAN]),
        ([1.0, 2.0], "2", [0, 1]),
        (["none", "mild", "severe"], "severe", [0, 0, 1]),
        (["none", "mild", "severe"], ["mild", "severe"], [0, 1, 1]),
        (["1 day", "2 day"], "2 day", [0, 1]),
        (["yes", "no", "refused"], "refused", [0, 0, 1]),
    ],
)
def test_labels_count_as_their_event(values, event, expected):
    np.testing.assert_array_equal(as_outcome("y", values, event=event).values, expected)


def test_amounts_with_a_unit_are_not_yes_or_no():
    with pytest.raises(ValueError, match="must hold numbers"):
        as_outcome("age", ["5 y", "7 y"])


def test_not_knowing_is_missing_and_never_a_no():
    with pytest.warns(jtn.DataWarning, match="Don't know.* missing, in 1 row"):
        found = as_outcome("y", ["yes", "Don't know", "no"])
    np.testing.assert_array_equal(found.values, [1, NAN, 0])


@pytest.mark.filterwarnings("ignore:.* has few events")
def test_the_result_names_the_event():
    fit = jtn.analyze({"relapse": np.where(HAPPENED, "Yes", "No")}, ARM, PAIR)
    assert fit.estimate[0] == pytest.approx(HAPPENED[1::2].mean() - HAPPENED[::2].mean())
    assert "relapse counts as 1 for Yes, and 0 for No." in fit.summary()
    events = json.loads(fit.to_json())["events"]
    assert events == [{"column": "relapse", "labels": ["Yes"], "others": ["No"]}]


@pytest.mark.filterwarnings("ignore:.* has few events")
def test_an_event_that_is_not_plain_is_asked_for():
    y = {"score": Y, "status": np.where(HAPPENED, "dead", "alive")}
    for event, message in [
        (None, "status .* alive, dead.* event='dead'"),
        ("dead", "event={'status': 'dead'}"),
        ({"status": "daed"}, "Did you mean 'dead'"),
        ({"state": "dead"}, "no outcome 'state'"),
    ]:
        with pytest.raises(ValueError, match=message):
            jtn.analyze(y, ARM, PAIR, event=event)
    fit = jtn.analyze(y, ARM, PAIR, event={"status": "dead"})
    assert_same(fit, jtn.analyze({"score": Y, "status": HAPPENED * 1}, ARM, PAIR))


def test_take_up_may_be_yes_or_no():
    took = (ARM == 1) & (PAIR > 1)
    fit = jtn.analyze(Y, ARM, PAIR, received=np.where(took, "y", "n"))
    assert fit.estimate[0] == pytest.approx((Y[1::2].mean() - Y[::2].mean()) * 12 / 11)
    with pytest.raises(ValueError, match="Give it as numbers, or as yes and no"):
        jtn.analyze(Y, ARM, PAIR, received=np.where(took, "drug", "placebo"))


def test_rows_are_labels_with_the_first_column_slowest():
    season = pd.Categorical(["autumn", "spring", "spring", "spring"], ["spring", "autumn"], True)
    labels = Labels.of_rows(
        "block", {"season": season, "plot": ["p1", "p10", "p2", "p10"]}, declared=True
    )
    assert labels.codes.tolist() == [2, 1, 0, 1]
    assert labels.levels[0] == "season=spring plot=p2"


@pytest.mark.parametrize("table", [dict, pd.DataFrame, pl.DataFrame])
def test_blocks_of_several_columns_stay_apart(table):
    rows = np.random.default_rng(1).permutation(24)
    block = table({"wave": WAVE[rows], "block": BLOCK[rows]})
    assert_same(jtn.analyze(Y[rows], ARM[rows], block), jtn.analyze(Y, ARM, PAIR))
    with pytest.raises(ValueError, match=r"1 block \(wave=2 block=6\)"):
        jtn.analyze(np.where(rows == 23, NAN, Y[rows]), ARM[rows], block)


def test_the_leftovers_of_every_wave_are_left_over():
    block = {"wave": np.r_[WAVE, 1, 2], "block": np.r_[BLOCK, -1, -1]}
    fit = jtn.analyze(np.r_[Y, 50, -50], np.r_[ARM, 0, 1], block)
    assert_same(fit, jtn.analyze(Y, ARM, PAIR))
    assert fit.samples[0].left_out["leftover"] == 2


def test_clusters_of_several_columns_stay_apart():
    y, arm, pair = np.r_[Y - 1, Y + 1], np.tile(ARM, 2), np.tile(PAIR, 2)
    fit = jtn.analyze(y, arm, pair, cluster={"district": pair, "village": arm})
    assert_same(fit, jtn.analyze(y, arm, pair, cluster=2 * pair + arm))
    assert fit.estimate[0] == pytest.approx(Y[1::2].mean() - Y[::2].mean())


X = Y - ARM + RNG.normal(size=24)
IS_ABSENT = np.isin(np.arange(24), [0, 5, 7, 12, 22])
PATCHY = np.where(IS_ABSENT, NAN, X)
BY_HAND = {"x": np.where(IS_ABSENT, 0, X), "absent": IS_ABSENT}


def test_a_missing_covariate_is_filled_in_and_its_absence_adjusted_for():
    fit = jtn.analyze(Y, ARM, adjust={"x": PATCHY})
    regressors = np.column_stack([ARM, np.ones(24), *BY_HAND.values()])
    assert fit.estimate[0] == pytest.approx(np.linalg.lstsq(regressors, Y)[0][0])
    assert (fit.samples[0].units, fit.arms[0].response_rates) == (24, (1, 1))
    assert "x is missing in 5 rows with an outcome: it is filled in" in fit.summary()
    assert fit.to_dict()["gaps"] == [{"column": "x", "rows": 5, "is_filled": True}]


def test_the_value_that_fills_a_covariate_does_not_matter():
    y, arm, pair = np.r_[Y - 1, Y + 1], np.tile(ARM, 2), np.tile(PAIR, 2)
    options = {"cluster": 2 * pair + arm, "adjustment": "cross_fit"}
    by_hand = {"x": np.r_[BY_HAND["x"], X], "absent": np.r_[IS_ABSENT, np.zeros(24)]}
    fit = jtn.analyze(y, arm, pair, adjust=np.r_[PATCHY, X], **options)
    assert_same(fit, jtn.analyze(y, arm, pair, adjust=by_hand, **options))


def test_a_missing_weight_is_not_non_response():
    weights = np.where(np.arange(24) == 3, NAN, 1)
    with pytest.raises(ValueError, match="y, or a weight, is missing for 1 "):
        jtn.analyze(Y, ARM, PAIR, weights=weights)
    with pytest.warns(jtn.DataWarning, match="weights is missing in 1 row with an outcome"):
        fit = jtn.analyze(Y, ARM, PAIR, weights=weights, missing="available")
    assert (fit.arms[0].counts, fit.arms[0].response_rates) == ((12, 11), (1, 1))


def test_the_periodontal_trial_keeps_the_mothers_with_no_bmi():
    trial = pd.read_csv(data_file("experiments/opt.csv"))
    options = {"missing": "available", "adjust": trial[["BMI"]]}
    fit = jtn.analyze(trial.Birthweight, trial.Group, trial.Clinic, **options)
    assert (fit.samples[0].units, fit.gaps[0].rows) == (trial.Birthweight.count(), 72)
    assert fit.arms[0].response_rates == pytest.approx((0.983, 0.983), abs=5e-4)


COLUMNS = {"x": [0.5, None, 2.0, 4.0], "town": ["b", "a", None, "b"], "n": [1, 2, 3, None]}
ARROW = pa.table(COLUMNS)
ENCODED = ARROW.set_column(1, "town", ARROW["town"].dictionary_encode())


@pytest.mark.parametrize(
    "table",
    [
        ARROW,
        ARROW.to_batches()[0],
        ENCODED,
        ENCODED.to_batches()[0],
        pa.concat_tables([ENCODED[:1], ENCODED[1:]]),
        pl.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS).to_records(index=False),
        np.genfromtxt(
            ["x,town,n", "0.5,b,1", ",a,2", "2,,3", "4,b,"],
            "f8,S1,i4",
            delimiter=",",
            names=True,
            usemask=True,
        ),
    ],
)
def test_a_table_of_any_library(table):
    found = Covariates.of("x", table)
    assert found.names == ("x", "town=b", "n")
    np.testing.assert_array_equal(
        found.values.T, [[0.5, NAN, 2, 4], [1, 0, NAN, 1], [1, 2, 3, NAN]]
    )


def test_arrow_serves_wherever_a_table_or_a_column_does():
    arm = pa.DictionaryArray.from_arrays(ARM, ["usual", "new"], ordered=True)
    table = pa.table({"y": Y, "arm": arm, "wave": WAVE, "block": BLOCK, "x": X})
    fit = jtn.analyze(table.select(["y"]), table["arm"], table.select(["wave", "block"]))
    assert_same(fit, jtn.analyze(Y, ARM, PAIR))
    assert list(fit.names) == ["new - usual"]
    plans = [jtn.design(x, 2, seed=1) for x in (table.select(["x"]), X)]
    np.testing.assert_array_equal(plans[0].arm, plans[1].arm)
    with pytest.raises(ValueError, match="collect"):
        jtn.design(pl.LazyFrame({"x": X}), 2, seed=1)
