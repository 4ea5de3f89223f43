"""Experiments that other people ran, and small made-up ones with known answers."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtuples.numpy as jtn
from tests.conftest import data_file

COLUMNS = {
    "star": ("read", "arm", "school"),
    "iron": ("gradesq34", "arm", "grade"),
    "shoes": ("wear", "material", "pair"),
    "darwin": ("height", "arm", "pair"),
    "electric": ("post_test", "treatment", "pair_id"),
    "immer": ("Y1", "Var", "Loc"),
    "sesame": ("postlet", "encouraged", "site"),
    "awards": ("bagrut", "treated", "pair"),
    "oats": ("Y", "N", "B"),
}


def read(name):
    return pd.read_csv(data_file(f"experiments/{name}.csv"))


def analyze(name, **options):
    frame = read(name)
    return jtn.analyze(*(frame[column] for column in COLUMNS[name]), **options)


def assert_effects(fit, estimate, std_error):
    np.testing.assert_allclose([fit.estimate, fit.std_error], [estimate, std_error], atol=6e-6)


@pytest.mark.parametrize(
    ("name", "population", "estimate", "std_error"),
    [
        ("shoes", "blocks", [0.41], [0.12243]),
        ("electric", "blocks", [5.65729], [1.05303]),
        ("sesame", "sample", [3.06725], [1.73692]),
        ("oats", "blocks", [19.5, 34.83333, 44.0], [4.00069, 1.69258, 4.37586]),
    ],
)
def test_known_effects(name, population, estimate, std_error):
    assert_effects(analyze(name, population=population), estimate, std_error)


def test_star_by_following_the_advice():
    with pytest.raises(ValueError, match=r"not 1 block \(14\)") as refusal:
        analyze("star", control="regular")
    first, other = str(refusal.value).split(" Or ")
    assert other.startswith("pass variance='pooled'")
    advice = dict(re.findall(r"(\w+)='(\w+)'", first))
    fit = analyze("star", control="regular", population="sample", **advice)
    assert_effects(fit, [0.91836, 7.06267], [0.87531, 0.94148])
    assert fit.samples[0].blocks == 78
    with pytest.warns(jtn.DataWarning, match=r"leaves out .*irregular='drop_lacking'"):
        analyze("star", control="regular", irregular="drop", missing="available")


def test_iron_is_weighted_by_grade():
    fit = analyze("iron", control="placebo", variance="stratified")
    np.testing.assert_allclose(fit.estimate, [0.40903, -0.05113], atol=6e-6)
    np.testing.assert_allclose(fit.std_error, 0.206, atol=5e-4)


def test_pairs_in_no_matched_order():
    fit = analyze("shoes")
    assert (fit.method.variance, fit.p_value[0] < 0.05) == ("contrast_pairs", True)
    assert "since neighbouring blocks demonstrably differ" in str(fit)
    with pytest.warns(jtn.DataWarning, match="no matched order"):
        assert analyze("shoes", variance="tuples").std_error == pytest.approx(0.902, abs=5e-4)
    assert analyze("shoes", population="blocks").p_value == pytest.approx(0.0085, abs=5e-5)
    heights = read("darwin").pivot(index="pair", columns="arm", values="height")
    paired = stats.ttest_1samp(heights.self - heights.cross, -1)
    assert analyze("darwin", population="blocks", null=-1).p_value == pytest.approx(paired.pvalue)


def test_barleys_together():
    (test,) = analyze("immer", joint=True, draws=4999, seed=0).joint
    assert test.p_value == pytest.approx(0.162, abs=5e-4)
    assert test.p_randomization == pytest.approx(0.012, abs=0.008)


def test_compliers_from_the_command_line(cli):
    flags = ["--outcome", "postlet", "--arm", "encouraged", "--block", "site", "--json"]
    path = data_file("experiments/sesame.csv")
    result = json.loads(cli("analyze", path, *flags, "--received", "watched").out)
    assert result["estimate"] == pytest.approx([8.7093], abs=5e-5)
    assert result["first_stage"][0]["estimate"] == pytest.approx(3.06725 / 8.7093, abs=5e-5)


def test_schools_in_pairs_and_a_triple():
    pupils = read("awards")
    assert analyze("awards").estimate == pytest.approx(0.0375, abs=5e-5)
    fit = analyze("awards", cluster=pupils.school_id)
    # Whole schools count by their pupils, over their arm's share of the schools in their block.
    schools = pupils.groupby(["pair", "treated"]).school_id.transform("nunique")
    pupils["mass"] = pupils.groupby("pair").school_id.transform("nunique") / schools
    means = [np.average(arm.bagrut, weights=arm.mass) for _, arm in pupils.groupby("treated")]
    assert fit.estimate == pytest.approx(means[1] - means[0])
    assert 0.0375 < fit.estimate < 0.0473
    assert fit.std_error == pytest.approx(0.05, abs=0.005)


def test_shares_that_differ_between_strata():
    cells = [(10, 7), (10, 3), (20, 3), (20, 7)]
    y = np.concatenate([level + np.linspace(-1, 1, units) for level, units in cells])
    arm, block = np.repeat(list("ctct"), [7, 3, 3, 7]), np.repeat([1, 2], 10)
    assert jtn.analyze(y, arm, block, variance="stratified").estimate == pytest.approx(0, abs=1e-12)


def test_blocks_of_two_sizes():
    y, block = [3, 5, 6, 7, 1, 4, 2, 4, 8, 12, 5, 6, 11, 14], np.repeat(range(5), [2, 2, 2, 4, 4])
    fit = jtn.analyze(y, list("ctctctccttcctt"), block, population="sample")
    assert_effects(fit, [4.85714], [0.82065])
    assert fit.samples[0].formulas == {"within_blocks": 2, "between_blocks": 3}
    assert fit.arms[0].means == pytest.approx((27 / 7, 61 / 7))
    assert fit.arms[0].counts == (7, 7)


def test_sampling_weights(cli, tmp_path):
    frame = {"y": [1, 2, 3, 4, 2, 7, 4, 9], "arm": list("ct" * 4), "block": np.arange(8) // 2}
    pd.DataFrame(frame | {"w": [1] * 4 + [3] * 4}).to_csv(path := tmp_path / "data.csv")
    flags = ["--outcome", "y", "--weights", "w", "--null", 4, "--json"]
    result = json.loads(cli("analyze", path, *flags).out)
    assert result["estimate"] + result["p_value"] == pytest.approx([4, 1])


@pytest.mark.parametrize(
    "options", [{}, {"subgroup": np.arange(12) % 3 == 0}, {"cluster": np.arange(12)}]
)
def test_six_pairs_keep_their_level_through_analyze(options):
    rng, arm, block, p_values = np.random.default_rng(0), np.arange(12) % 2, np.arange(12) // 2, []
    for _ in range(400):
        sizes = np.ceil(rng.lognormal(2, 0.7, 12)).astype(int) if "cluster" in options else 1
        y = np.sort(rng.normal(size=6))[block] / 2 + rng.normal(size=12)
        columns = {"y": y, "arm": arm, "block": block, **options}
        with warnings.catch_warnings(action="ignore", category=jtn.DataWarning):
            fit = jtn.analyze(**{name: v.repeat(sizes) for name, v in columns.items()})
        p_values.append(fit.p_value[0])
    assert stats.binomtest(sum(np.less(p_values, 0.05)), 400, 0.05, "greater").pvalue > 0.01
