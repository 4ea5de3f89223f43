"""Ratios, ratio metrics, quantiles and bounds, from `analyze` and the command line."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtuples.numpy as jtn
from jaxtuples.cli import main
from tests.conftest import data_file

RNG = np.random.default_rng(0)
SIZES = RNG.integers(1, 5, 60)
CLUSTER = np.repeat(np.arange(60), SIZES)
BLOCK, TREATED = np.divmod(CLUSTER, 2)
ARM = np.array(["control", "cash"])[TREATED]
Y = 5 + BLOCK / 15 + TREATED + RNG.normal(size=len(ARM))
SEEN = np.where(RNG.random(len(ARM)) < 0.6 + 0.35 * TREATED, Y, np.nan)


def analyze(y, **options):
    return jtn.analyze(y, ARM, BLOCK, cluster=CLUSTER, **options)


def read(name):
    return pd.read_csv(data_file(f"experiments/{name}.csv"))


def paired_error(totals):
    """From each row's pull on the effect, with each block as one draw."""
    return np.sqrt((np.bincount(BLOCK, totals) ** 2).sum() * 30 / 29)


def test_a_ratio_is_shown_and_tested_on_its_own_scale():
    fit = analyze(Y, scale="ratio", population="blocks")
    means, rows = np.bincount(TREATED, Y) / np.bincount(TREATED), np.bincount(TREATED)
    error = paired_error((Y / means[TREATED] - 1) * (2 * TREATED - 1) / rows[TREATED])
    np.testing.assert_allclose(fit.estimate, means[1] / means[0])
    np.testing.assert_allclose(fit.std_error, error, rtol=0.02)
    margin = np.exp(stats.t.ppf(0.975, fit.df) * fit.std_error)
    np.testing.assert_allclose(fit.ci_high, fit.estimate * margin)
    at_end = analyze(Y, scale="ratio", population="blocks", null=fit.ci_low)
    np.testing.assert_allclose(at_end.p_value, 0.05)
    assert fit.names == ("cash / control",)
    assert "Tests are against" not in str(fit)
    assert f"Tests are against {fit.ci_low[0]:g}" in str(at_end)
    assert "& ratio & its log's error &" in fit.to_latex()
    assert fit.plot().axes[0].get_xscale() == "log"
    point = fit.plot_half_normal().axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(point, np.log(fit.estimate) / fit.std_error)


@pytest.mark.parametrize(
    ("y", "message"),
    [(TREATED * (Y > 6), "control has no event"), (Y - 6.5, r"control has a mean of -0\.\d")],
)
def test_an_arm_that_has_no_ratio_is_named(y, message):
    with pytest.raises(ValueError, match=f"{message}.*scale='difference'"):
        analyze(y, scale="ratio", population="blocks")


def test_a_ratio_of_a_few_large_amounts_draws_a_warning():
    with pytest.warns(jtn.DataWarning, match="varies too much for a ratio"):
        analyze((Y - 3) ** 3, scale="ratio", population="blocks")


def test_quantiles_are_of_rows_and_not_of_clusters():
    fit = analyze(Y, quantile=(levels := [0.3, 0.5]))
    control, cash = (np.quantile(Y[arm == TREATED], levels) for arm in range(2))
    np.testing.assert_allclose(fit.estimate, cash - control)
    np.testing.assert_allclose(fit.arm_values, np.transpose([control, cash]))
    assert fit.to_frame()["quantile"].tolist() == levels
    assert fit.plot().axes[0].get_yticklabels()[0].get_text() == "y, quantile 0.3, cash - control"
    order = np.random.default_rng(1).permutation(len(Y))
    moved = jtn.analyze(
        Y[order] + 99, ARM[order], BLOCK[order], cluster=CLUSTER[order], quantile=0.5
    )
    np.testing.assert_allclose(moved.std_error, fit.std_error[1:])
    with pytest.warns(jtn.DataWarning, match=r"ties near its quantile 0.5 \(6.5 in control\)"):
        analyze(Y.clip(6.5), quantile=0.5)


def test_bounds_trim_the_rows_of_the_arm_that_responds_more(tmp_path, capsys):
    control, cash = (SEEN[arm == TREATED] for arm in range(2))
    kept = np.isfinite(control).mean() * len(cash)
    parts, ordered = (kept - np.arange(np.isfinite(cash).sum())).clip(0, 1), np.sort(cash)
    ordered = ordered[: len(parts)]
    bounds = np.array([parts @ ordered, parts @ ordered[::-1]]) / kept - np.nanmean(control)
    fit = analyze(SEEN, missing="bounds")
    np.testing.assert_allclose(fit.bounds, [bounds])
    assert fit.ci_low < bounds[0] < bounds[1] < fit.ci_high
    assert len(fit.plot().axes[0].collections) == 2
    path = tmp_path / "results.csv"
    pd.DataFrame({"y": SEEN, "arm": ARM, "block": BLOCK, "village": CLUSTER}).to_csv(path)
    flags = ["--outcome", "y", "--cluster", "village", "--missing", "bounds", "--json"]
    assert not main(["analyze", str(path), *flags])
    table = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(table["bound_low"] + table["bound_high"], bounds)
    assert main(["analyze", str(path), *flags, "--quantile", "0.5"])
    assert "--quantile and --missing bounds" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "lift"}, "scale must be one of"),
        ({"scale": "odds_ratio"}, "Odds need outcomes from 0 to 1"),
        ({"scale": "ratio", "quantile": 0.5}, "logarithm of the outcome"),
        ({"scale": "ratio", "null": -1}, "must be positive"),
        ({"scale": "ratio", "null": 2, "draws": 99, "seed": 1}, "only of no effect"),
        ({"per": Y, "received": TREATED}, "per= and received="),
        ({"per": {"a": Y, "b": Y}}, "one column"),
        ({"per": SEEN}, "or a denominator, is missing"),
        ({"quantile": 50}, "between 0 and 1"),
        ({"quantile": [0.5, 0.5]}, "distinct"),
        ({"missing": "bounds", "joint": True}, "Leave out joint="),
        ({"missing": "bounds", "weights": SEEN}, "a weight for every row"),
    ],
)
def test_what_has_no_answer_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        analyze(Y, **options)


def test_the_odds_ratio_of_a_trial():
    frame = read("indomethacin")
    fit = jtn.analyze(frame.pancreatitis, frame.group, control="placebo", scale="odds_ratio")
    np.testing.assert_allclose(fit.estimate, 0.49404, atol=6e-6)
    # Woolf's interval has a normal reference, and divides by n rather than n - 1.
    np.testing.assert_allclose([*fit.ci_low, *fit.ci_high], [0.30100, 0.81091], rtol=3e-3)


def test_a_prevalence_ratio_in_matched_clusters():
    frame = read("washb_diarrhoea")
    options = {"cluster": frame.clusterid, "control": "Control", "variance": "block_cluster"}
    fit = jtn.analyze(frame.diar7d, frame.tr, frame.block, scale="ratio", **options)
    row = fit.names.index("Sanitation / Control")
    np.testing.assert_allclose(fit.estimate[row], 0.60948, atol=6e-6)
    np.testing.assert_allclose(fit.std_error[row], np.log(0.82508 / 0.45022) / 3.92, rtol=0.012)


def test_enrollments_per_click_from_the_command_line(capsys):
    flags = "--outcome Enrollments --per Clicks --block Date --population blocks --json"
    path = str(data_file("experiments/udacity.csv"))
    assert not main(["analyze", path, *flags.split(), "--missing", "drop_blocks"])
    table = json.loads(capsys.readouterr().out)
    found = table["estimate"] + table["std_error"]
    np.testing.assert_allclose(found, [-0.020555, 0.0054808], rtol=3e-5)
    assert table["estimand"]["per"] == "Clicks"


def test_quantiles_of_earnings():
    frame = read("nsw")
    with pytest.warns(jtn.DataWarning, match="ties near its quantile 0.25"):
        fit = jtn.analyze(frame.re78, frame.treat, quantile=[0.25, 0.5, 0.75, 0.9])
    np.testing.assert_allclose(fit.estimate, [485.23, 1093.5, 2354.6, 3197.8], rtol=3e-5)


def test_bounds_on_wages():
    frame = read("jobcorps")
    fit = jtn.analyze(frame.logwage208, frame.treat, missing="bounds")
    np.testing.assert_allclose(fit.bounds, [[-0.017271, 0.10255]], rtol=3e-5)
