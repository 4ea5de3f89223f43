import json
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from statsmodels.stats.multitest import multipletests

import jaxtuples as jt
import jaxtuples.numpy as jtn
from tests.helpers import blocked_experiment

Y, ASSIGNMENT = blocked_experiment(12, (2, 1, 1))
CODE, NUMBER = np.asarray(ASSIGNMENT.arm), np.asarray(ASSIGNMENT.block)
ARM = np.array(["control", "cash", "in_kind"])[CODE]
BLOCK = np.array([f"block{number + 1}" for number in NUMBER])


def assert_same(fit, other):
    np.testing.assert_allclose([fit.estimate, fit.std_error], [other.estimate, other.std_error])


@pytest.mark.parametrize("variance", ["tuples", "contrast_pairs", "robust", "block_cluster"])
def test_labels_in_natural_order_give_the_cores_result(variance):
    fit = jtn.analyze(Y, ARM, BLOCK, variance=variance)
    with jax.enable_x64():
        estimator = jt.estimators.as_estimator(variance)
        assert_same(fit, jax.jit(estimator)(Y, ASSIGNMENT, jt.contrasts.against_control(3)))
    assert list(fit.names) == ["cash - control", "in_kind - control"]
    assert fit.estimate.dtype == np.float64
    assert f"Variance: {variance}" in str(fit)
    assert "12 blocks and 48 units" in str(fit)


class OnlyDLPack:
    def __init__(self, array):
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__


@pytest.mark.parametrize(
    "convert",
    [list, pd.Series, pl.Series, pd.Categorical, pd.array],
)
def test_any_column_type_and_row_order(convert):
    rows = np.random.default_rng(0).permutation(48)
    fit = jtn.analyze(
        OnlyDLPack(Y[rows] + 1e6), convert(ARM[rows].tolist()), convert(BLOCK[rows].tolist())
    )
    assert_same(fit, jtn.analyze(convert(Y.tolist()), CODE * 10, convert((NUMBER - 3).tolist())))


@pytest.mark.parametrize(
    ("outcome", "missing", "blocks", "expected"),
    [
        ("profit_wave6", "drop_blocks", 121, [19.7615, 20.6183, 14.15, 15.0115, 15.3135, 15.5971]),
        ("profit_wave7", "available", 191, [18.0229, 31.5864, 28.9888, 20.8339, 29.6554, 21.6438]),
    ],
)
def test_ghana_from_python_and_the_command_line(
    ghana_file, cli, outcome, missing, blocks, expected
):
    firms, options = pd.read_csv(ghana_file), {"missing": missing, "irregular": "drop"}
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = jtn.analyze(firms[outcome], firms.arm, firms.block, **options)
        robust = jtn.analyze(firms[outcome], firms.arm, firms.block, variance="robust", **options)
    said = "leaves out 280" if blocks < 191 else "profit_wave7 is too skewed"
    assert [said in str(w.message) for w in caught] == [True] * 2
    np.testing.assert_allclose(
        [*fit.estimate, *fit.std_error, *robust.std_error], expected, atol=5e-5
    )
    assert fit.samples[0].blocks == blocks
    assert fit.samples[0].units + sum(fit.samples[0].left_out.values()) == 793
    flags = ["--outcome", outcome, "--missing", missing, "--irregular", "drop", "--json"]
    printed = json.loads(cli("analyze", ghana_file, *flags).out)
    np.testing.assert_allclose(printed["estimate"] + printed["std_error"], expected[:4], atol=5e-5)


def test_missing_irregular_and_leftover_rows_are_named_and_counted():
    y = np.r_[np.where(np.arange(48) == 0, np.nan, Y), 1, 2, 3]
    arm, block = [*ARM, "cash", "csah", "cash"], [*NUMBER + 1, 50, 50, -1]
    with pytest.raises(ValueError, match=r"not 1 block \(50\).*1 csah.*irregular='drop_lacking'"):
        jtn.analyze(y, arm, block)
    with pytest.raises(ValueError, match=rf"in 1 block \({NUMBER[0] + 1}\).*drop_blocks"):
        jtn.analyze(y, arm, block, irregular="drop")
    fit = jtn.analyze(y, arm, block, irregular="drop", missing="drop_blocks")
    kept = NUMBER[0] != NUMBER
    assert_same(fit, jtn.analyze(Y[kept], ARM[kept], BLOCK[kept]))
    assert fit.samples[0].left_out == {
        "leftover": 1,
        "irregular": 2,
        "missing": 1,
        "incomplete_block": 3,
    }
    available = jtn.analyze(pd.array(y), arm, block, irregular="drop", missing="available")
    means = pd.Series(y[:48]).groupby(CODE).mean()
    np.testing.assert_allclose(available.estimate, means[1:] - means[0])


def test_neighbours_can_be_matched_on_covariates():
    shuffled = np.random.default_rng(0).permutation(12)[NUMBER]
    fit = jtn.analyze(Y, ARM, shuffled, neighbours={"income": NUMBER**2})
    assert_same(fit, jtn.analyze(Y, ARM, BLOCK))
    assert "Neighbours are matched on income" in str(fit)


def test_named_contrasts_joint_test_and_adjusted_p_values():
    contrast = {"any": {"cash": 0.5, "in_kind": 0.5, "control": -1}, "form": [0, -1, 1]}
    fit = jtn.analyze(Y, ARM, BLOCK, contrast=contrast, joint=True, multiplicity="holm")
    plain = jtn.analyze(Y, ARM, BLOCK, joint=["cash - control", "in_kind - control"])
    np.testing.assert_allclose(fit.estimate, [plain.estimate.mean(), np.diff(plain.estimate)[0]])
    assert fit.joint[0].statistic == pytest.approx(plain.joint[0].statistic)
    np.testing.assert_allclose(fit.p_adjusted, multipletests(fit.p_value, method="holm")[1])
    assert list(jtn.analyze(Y, ARM, BLOCK, contrast=[[0, -1, 1], [-1, 0.5, 0.5]]).names) == [
        "in_kind - cash",
        "0.5 cash + 0.5 in_kind - control",
    ]
    wider = jtn.analyze(Y, ARM, BLOCK, multiplicity="max_t", draws=99, seed=0)
    assert (wider.ci_high > plain.ci_high).all()
    assert wider.p_randomization[1] == 0.01


def test_factorial_effects_from_factor_columns():
    y, assignment = blocked_experiment(6, (1,) * 4)
    arm = np.asarray(assignment.arm)
    factors = pd.DataFrame({"price": np.where(arm >> 1, "high", "low"), "ads": arm & 1})
    fit = jtn.analyze(y, factors, np.asarray(assignment.block))
    assert_same(fit, jtn.factorial_effects(y[assignment.members]))
    assert list(fit.names) == ["ads", "price", "price:ads"]
    assert "price from low to high" in str(fit)
    assert len(fit.plot_half_normal().axes[0].texts) == 3
    flipped = jtn.analyze(y, factors, np.asarray(assignment.block), control={"ads": 1}, order=1)
    np.testing.assert_allclose(flipped.estimate, fit.estimate[:2] * [-1, 1])


@pytest.mark.filterwarnings("ignore:.* is too skewed")
def test_subgroups_and_several_outcomes():
    early = NUMBER < 6
    fit = jtn.analyze({"a": Y, "b": Y**2}, ARM, BLOCK, subgroup=np.where(early, "early", "late"))
    frame = fit.to_frame().set_index(["outcome", "subgroup"]).sort_index()
    assert_same(frame.loc["b", "late"], jtn.analyze(Y[~early] ** 2, ARM[~early], BLOCK[~early]))
    assert len(fit.plot().axes[0].get_yticklabels()) == 8
    across = (NUMBER + CODE) % 2 == 0
    means = pd.Series(Y[across]).groupby(CODE[across]).mean()
    np.testing.assert_allclose(
        jtn.analyze(Y, ARM, BLOCK, subgroup=across).estimate[2:], means[1:] - means[0]
    )


def test_clusters_and_adjustment_reach_the_core():
    rng = np.random.default_rng(0)
    sizes = rng.integers(1, 5, 48)
    unit = np.repeat(np.arange(48), sizes)
    y, x = Y[unit] + rng.normal(size=(2, len(unit)))
    fit = jtn.analyze(y, ARM[unit], BLOCK[unit], cluster=unit, adjust=x)
    means = [np.bincount(unit, values) / sizes for values in (y, x)]
    with jax.enable_x64():
        core = jax.jit(
            lambda y, x: jt.estimators.Adjusted(jt.estimators.Blocked())(
                y, ASSIGNMENT, [[-1, 1, 0], [-1, 0, 1]], covariates=x, weights=sizes
            )
        )
        assert_same(fit, core(*means))
    with pytest.raises(ValueError, match="A cluster must lie in one arm"):
        jtn.analyze(Y, ARM, BLOCK, cluster=BLOCK)


def test_leftovers_can_be_included():
    y, arm, block = [*Y, 9, -4], [*ARM, "cash", "control"], [*NUMBER + 1, -1, -1]
    assert_same(jtn.analyze(y, arm, block), jtn.analyze(Y, ARM, BLOCK))
    fit, means = jtn.analyze(y, arm, block, leftovers="include"), pd.Series(y).groupby(arm).mean()
    np.testing.assert_allclose(fit.estimate, means[["cash", "in_kind"]] - means["control"])
    assert (fit.samples[0].blocks, fit.samples[0].units) == (12, 50)


def test_a_null_is_the_same_as_taking_it_off_the_outcomes():
    options = {"joint": True, "draws": 99, "seed": 0, "multiplicity": "max_t"}
    fit = jtn.analyze(Y, ARM, BLOCK, null={"cash - control": 1, "in_kind - control": 2}, **options)
    shifted = jtn.analyze(Y - CODE, ARM, BLOCK, **options)
    for field in ("p_value", "p_adjusted", "p_randomization"):
        np.testing.assert_allclose(getattr(fit, field), getattr(shifted, field))
    np.testing.assert_allclose(fit.joint[0][3:], shifted.joint[0][3:])


def test_a_joint_test_with_too_few_blocks_points_to_one_that_works():
    y, assignment = blocked_experiment(4, (1,) * 6)
    columns = y, np.asarray(assignment.arm), np.asarray(assignment.block)
    with pytest.raises(ValueError, match="pass draws=9999 and seed=1"):
        jtn.analyze(*columns, population="blocks", joint=True)
    (test,) = jtn.analyze(*columns, population="blocks", joint=True, draws=9999, seed=1).joint
    assert test.p_value is None
    assert 0 < test.p_randomization < 0.5


def test_weak_take_up_gives_an_unbounded_set_in_every_form():
    fit = jtn.analyze(Y, ARM, BLOCK, received=(CODE > 0) & (NUMBER == 0))
    assert np.isinf([fit.ci_low, fit.ci_high]).all()
    assert "Anderson-Rubin" in str(fit)
    assert json.loads(fit.to_json())["ci_low"] == [None, None]
    assert r"$-\infty$" in fit.to_latex()
    assert np.isfinite(fit.plot().axes[0].get_xlim()).all()


def test_response_rates_that_differ():
    arm, block = np.arange(200) % 2, np.arange(200) // 2
    y = np.where(block % 50 < 3 + 15 * arm, np.nan, np.sin(np.arange(200) ** 2))
    with pytest.warns(jtn.DataWarning, match=r"differ between the arms \(64% in 1, 94% in 0\)"):
        assert "response rate 64.0%" in str(jtn.analyze(y, arm, block, missing="available"))


SITE, OFFERED = np.arange(320) // 40, np.arange(320) % 2
SCORE = 5 * SITE + np.random.default_rng(0).normal(size=320)


def test_large_blocks_stay_strata_when_outcomes_are_missing():
    seen = ~((np.arange(320) % 40 < 20) & np.where(OFFERED, SITE < 2, SITE > 5))
    fit = jtn.analyze(np.where(seen, SCORE, np.nan), OFFERED, SITE, missing="available")
    gaps = pd.Series(SCORE[seen]).groupby([SITE[seen], OFFERED[seen]]).mean().unstack().diff(axis=1)
    assert fit.estimate == pytest.approx(np.average(gaps[1], weights=np.bincount(SITE[seen])))


def test_a_block_that_loses_a_whole_arm():
    y, inner = np.where(SITE == 7 * (1 - OFFERED), np.nan, SCORE), SITE % 7 > 0
    with pytest.raises(ValueError, match="missing='available' and irregular='drop_lacking'"):
        jtn.analyze(y, OFFERED, SITE)
    with pytest.warns(jtn.DataWarning, match=r"In 2 blocks \(0, 7\), y is missing for a whole"):
        jtn.analyze(y, OFFERED, SITE, missing="available")
    fit = jtn.analyze(y, OFFERED, SITE, missing="available", irregular="drop_lacking")
    assert_same(fit, jtn.analyze(y[inner], OFFERED[inner], SITE[inner]))


def test_a_misspelt_arm_costs_only_its_own_block():
    arm = np.where(np.arange(320) == 0, "palcebo", np.array(["placebo", "treat"])[OFFERED])
    with pytest.raises(ValueError, match=r"not 1 block \(0\); the first has 1 palcebo"):
        jtn.analyze(SCORE, arm, SITE)
    fit = jtn.analyze(SCORE, arm, SITE, irregular="drop_lacking")
    assert (list(fit.names), fit.samples[0].blocks) == (["treat - placebo"], 7)


def test_block_minus_one_is_not_dropped_without_a_word():
    assert jtn.analyze(SCORE, OFFERED, np.where(SITE < 4, -1, 1)).samples[0].units == 320
    with pytest.warns(jtn.DataWarning, match="leftovers='drop' leaves out 80 of 320"):
        jtn.analyze(SCORE, OFFERED, np.where(SITE < 2, -1, SITE))


def test_warnings():
    with pytest.warns(jtn.DataWarning, match="can be invalid"):
        jtn.analyze(Y, ARM, BLOCK, variance="fixed_effects")
    with pytest.warns(jtn.DataWarning, match="a few large strata"):
        jtn.analyze(Y, ARM, BLOCK, variance="stratified")
    with pytest.warns(jtn.DataWarning, match="standard error is 0"):
        assert (jtn.analyze(0 * Y + 0.1, ARM, BLOCK).p_value == 1).all()
    with pytest.warns(jtn.DataWarning, match="10 blocks for each column"):
        jtn.analyze(Y, ARM, BLOCK, adjust=np.column_stack([np.sin(Y), np.cos(Y)]))
    with pytest.warns(jtn.DataWarning, match="by position"):
        jtn.analyze(pd.Series(Y), pd.Series(ARM, np.arange(48)[::-1]), BLOCK)


def test_json_and_latex_keep_text_as_text():
    fit = jtn.analyze({"50% & $": Y}, np.where(ARM == "cash", r"\input{x}", ARM), BLOCK)
    assert json.loads(fit.to_json())["estimate"] == fit.estimate.tolist()
    assert r"50\% \& \$ & \textbackslash{}input\{x\} - control & $" in fit.to_latex()
    assert r"in\_kind" in fit.to_latex()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control": "contrl"}, "Did you mean 'control'"),
        ({"y": Y[:5]}, "48 values, not 5"),
        ({"y": Y * np.inf}, "infinite"),
        ({"y": ARM}, "must hold numbers"),
        ({"arm": [None, *ARM[1:]]}, "missing in row 0"),
        ({"block": np.arange(48)}, "Of the 48 blocks, [0-9]+ hold 1 control"),
        ({"block": np.zeros(48), "population": "blocks"}, "Too few blocks"),
        ({"contrast": [1, -1]}, "needs 3 weights"),
        ({"contrast": "pairs", "joint": True}, "rank deficient"),
        (
            {"y": np.where((CODE == 1) & (NUMBER > 0), np.nan, Y), "missing": "available"},
            "1 unit of arm cash",
        ),
        ({"variance": "tuples", "population": "blocks"}, "use variance='auto'"),
        ({"block": NUMBER.clip(max=10), "variance": "fixed_effects"}, "Pass variance='auto'"),
        ({"block": NUMBER.clip(max=10), "irregular": "raise"}, "pass irregular='keep'"),
        ({"weights": Y}, "weights is negative"),
        ({"null": [1, 2, 3]}, "one for each of"),
        ({"null": 1, "contrast": "pairs", "draws": 9, "seed": 0}, "cannot all equal"),
        ({"received": 0 * Y}, "no compliers"),
        ({"contrast": {"cash": {"cash": 1}}, "adjust": np.sin(Y)}, "must sum to zero"),
        ({"draws": 10}, "seed must be"),
        ({"variance": "hc3"}, "'tuples'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        jtn.analyze(**{"y": Y, "arm": ARM, "block": BLOCK, **options})
