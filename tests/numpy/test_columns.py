"""Outcomes, blocks and clusters as people keep them."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxtuples.numpy as jtn
from jaxtuples.numpy._inputs import Labels, as_outcome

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


def test_not_knowing_is_missing_and_never_a_no():
    with pytest.warns(jtn.DataWarning, match="Don't know.* missing, in 1 row"):
        found = as_outcome("y", ["yes", "Don't know", "no"])
    np.testing.assert_array_equal(found.values, [1, NAN, 0])


def test_the_result_names_the_event():
    fit = jtn.analyze({"relapse": np.where(HAPPENED, "Yes", "No")}, ARM, PAIR)
    assert fit.estimate[0] == pytest.approx(HAPPENED[1::2].mean() - HAPPENED[::2].mean())
    assert "relapse counts as 1 for Yes, and 0 for No." in fit.summary()
    events = json.loads(fit.to_json())["events"]
    assert events == [{"column": "relapse", "labels": ["Yes"], "others": ["No"]}]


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
    labels = Labels.of_rows("block", {"season": season, "plot": ["p1", "p10", "p2", "p10"]})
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
