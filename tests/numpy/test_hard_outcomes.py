"""Rare events, skewed outcomes, errors that are only rounding, and advice that keeps an effect."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtuples.numpy as jtn
from benchmarks.evidence._hard_cases import Case
from benchmarks.evidence.hard_levels import rates
from tests.conftest import data_file

ARM = np.repeat(["control", "treated"], [400, 40])
EVENTS = 1.0 * (np.arange(440) < 12)
PAIR, SECOND = np.divmod(np.arange(40), 2)


def test_no_events_in_a_small_arm_leads_to_a_test_that_does_not_reject():
    with pytest.warns(
        jtn.DataWarning, match=r"few events.* only 1\.1 units.*draws=9999 and seed=1"
    ):
        fit = jtn.analyze(EVENTS, ARM)
    welch = stats.ttest_ind(EVENTS[400:], EVENTS[:400], equal_var=False)
    assert fit.p_value[0] == pytest.approx(welch.pvalue, rel=0.05)
    with pytest.warns(jtn.DataWarning, match="Use the randomization p"):
        fit = jtn.analyze(EVENTS, ARM, draws=999, seed=1)
    # Only a shuffle with no treated event, or with nearly all of them, is as extreme.
    assert fit.p_randomization[0] == pytest.approx(
        stats.hypergeom.pmf(0, 440, 12, 40), abs=4 * 0.015
    )


def test_what_warns_does_not_depend_on_units_or_on_a_large_effect():
    noise = np.random.default_rng(0).normal(size=440)
    for scale, level, effect in [(1, 0, 0), (-1e-100, 0, 0), (1e100, 1e103, 0), (1, 1e9, 50)]:
        jtn.analyze(level + scale * noise + effect * (ARM == "treated"), ARM)
        jtn.analyze(level + scale * (noise > 0), ARM)
        with pytest.warns(jtn.DataWarning, match="too skewed.*draws=9999"):
            jtn.analyze(level + scale * np.exp(noise) + effect * (ARM == "treated"), ARM)
        with pytest.warns(jtn.DataWarning, match="few events"):
            jtn.analyze(level + scale * EVENTS, ARM)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("scale", "level"), [(1, 0), (1e-30, 0), (1e3, 0), (1, 1e4)])
def test_pairs_that_all_differ_alike_have_no_error(scale, level, dtype):
    rng = np.random.default_rng(0)
    y = level + scale * (rng.normal(size=20)[PAIR] + 0.1 * SECOND)
    with pytest.warns(jtn.DataWarning, match="standard error is 0, or only rounding"):
        jtn.analyze(y.astype(dtype), SECOND, PAIR)
    noise = rng.normal(size=40) * scale * (1e-9 if dtype is np.float64 else 1e-2)
    assert jtn.analyze((y + noise).astype(dtype), SECOND, PAIR).std_error[0] > 0


def test_each_outcome_keeps_its_level_or_warns():
    def case(shares, outcome):
        return Case("unblocked", 240, shares, "none", outcome)

    with jax.enable_x64():
        for outcome in ["3%", "counts", "lognormal"]:
            found = rates(case((5, 1), outcome), 1000).loc["single"]
            assert found.level > 0.07
            assert found.warned > 0.95
        for shares, outcome in [((5, 1), "normal"), ((5, 1), "50%"), ((1, 1), "lognormal")]:
            found = rates(case(shares, outcome), 2000).loc["single"]
            assert found.warned < 0.02
            assert 0.03 < found.silent_level < 0.065


def adverts(kinds):
    """Blocks of the named cells of a 2**2, in which `a` matters only where `b` is 0."""
    rows = [(j, int(c[0]), int(c[1])) for j, cells in enumerate(kinds) for c in cells.split()]
    frame = pd.DataFrame(rows, columns=["block", "a", "b"])
    noise = np.random.default_rng(0).normal(size=len(frame))
    return frame.assign(y=frame.a * (1 - frame.b) + noise / 10)


def test_no_advice_to_drop_blocks_where_a_few_would_then_count_for_half():
    frame = adverts(["00 10"] * 60 + ["01 11"] * 4 + ["00 10 11", "00 10 01"] * 2)
    parts = frame.y, frame[["a", "b"]], frame.block
    with pytest.raises(
        ValueError, match=r"4 of the rest weigh as much as 60.*level of a:"
    ) as error:
        jtn.analyze(*parts)
    assert "drop_lacking" not in str(error.value)
    with pytest.warns(jtn.DataWarning, match="4 blocks of one weigh as much as 60.*level of a:"):
        assert jtn.analyze(*parts, irregular="drop_lacking").estimate[0] < 0.6


def test_no_advice_to_drop_many_blocks_or_to_take_one_factor_for_another():
    arm, block = np.r_[[0, 1, 2] * 6, [0, 1] * 4], np.repeat(np.arange(10), [3] * 6 + [2] * 4)
    with pytest.raises(ValueError, match=r"lose 31% of the rows.*fewer arms"):
        jtn.analyze(np.arange(26.0), arm, block)
    frame = adverts(["00 11"] * 60 + ["01 10"] * 4 + ["00 10 11", "00 10 01"] * 2)
    with pytest.raises(ValueError, match=r"weigh as much.*fewer arms or factors"):
        jtn.analyze(frame.y, frame[["a", "b"]], frame.block)


def test_resumes_by_following_the_advice():
    frame = pd.read_csv(data_file("experiments/resumes.csv"))
    with pytest.raises(ValueError, match=r"can hide or change an effect.*level of race:"):
        jtn.analyze(frame.call, frame[["race", "sex", "h"]], frame.adid)
    fit = jtn.analyze(frame.call, frame.race, frame.adid)
    rate = frame.groupby("race").call.mean()  # Every advertisement has equal shares.
    assert fit.estimate[0] == pytest.approx(rate.w - rate.b)
    assert fit.p_value[0] < 1e-4
