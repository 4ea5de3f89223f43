"""More levels, no blocks, fractions and confounded blocks, from design to analysis."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import jaxtuples as jt
import jaxtuples.numpy as jtn
from tests.conftest import data_file


def read(name):
    return pd.read_csv(data_file(f"experiments/{name}.csv"))


def by_name(fit, *names):
    rows = [list(fit.names).index(name) for name in names]
    return np.array([fit.estimate[rows], fit.std_error[rows]])


def assert_effects(found, estimate, std_error, tolerance=6e-6):
    np.testing.assert_allclose(found, [estimate, std_error], atol=tolerance)


def in_blocks(words, seed=0):
    """A 2**3, with one replicate in two blocks for each word."""
    cells = pd.DataFrame(itertools.product((-1, 1), repeat=3), columns=list("ABC"))
    frame = pd.concat(
        cells.assign(block=2 * number + (cells[list(word)].prod(axis=1) > 0) + 1)
        for number, word in enumerate(words)
    ).reset_index(drop=True)
    noise = np.random.default_rng(seed).normal(size=len(frame))
    return frame.assign(y=frame.A + frame.B * frame.C + 5 * np.sin(frame.block) + noise)


def analyze(frame, **options):
    return jtn.analyze(frame.y, frame[list("ABC")], frame.block, **options)


@pytest.mark.filterwarnings("ignore:.* is too skewed .* a joint test")
def test_warpbreaks_and_its_terms():
    frame = read("warpbreaks")
    fit = jtn.analyze(frame.breaks, frame[["wool", "tension"]], control={"tension": "L"})
    found = by_name(fit, "wool", "tension[M]", "tension[H]")
    assert_effects(found, [-5.77778, -10, -14.72222], [2.97757, 4.04374, 3.92356])
    model = smf.ols("breaks ~ C(wool, Sum) * C(tension, Sum)", frame).fit(cov_type="HC2")
    expected = model.wald_test_terms(scalar=True).table.statistic[1:]
    assert [(test.term, test.effects) for test in fit.terms] == [
        ("wool", 1),
        ("tension", 2),
        ("wool:tension", 2),
    ]
    np.testing.assert_allclose([test.statistic for test in fit.terms], expected)
    assert "completely randomized" in fit.summary()


@pytest.mark.filterwarnings("ignore:.* is too skewed .* a joint test")
def test_toothgrowth_and_poisons():
    frame = read("toothgrowth")
    fit = jtn.analyze(frame.len, frame[["supp", "dose"]], order=1)
    assert_effects(by_name(fit, "supp"), [-3.7], [0.93763])
    frame = read("poisons")
    fit = jtn.analyze(frame.time, frame[["poison", "treat"]], order=1)
    for factor in ("poison", "treat"):
        means = frame.groupby(factor).time.mean()
        found = by_name(fit, *(f"{factor}[{level}]" for level in means.index[1:]))
        np.testing.assert_allclose(found[0], means.iloc[1:] - means.iloc[0])


def test_oats_has_too_few_blocks_for_one_term():
    frame = read("oats")
    fit = jtn.analyze(frame.Y, frame[["V", "N"]], frame.B, population="blocks")
    found = by_name(fit, "N[0.2cwt]", "N[0.4cwt]", "N[0.6cwt]")
    assert_effects(found, [19.5, 34.83333, 44.0], [4.00069, 1.69258, 4.37586])
    assert [test.p_value is None for test in fit.terms] == [False, False, True]


def test_npk():
    frame = read("npk")
    fit = jtn.analyze(frame["yield"], frame[list("NPK")], frame.block)
    np.testing.assert_allclose(by_name(fit, *"NPK")[0], [5.61667, -1.18333, -3.98333], atol=6e-6)
    np.testing.assert_allclose(by_name(fit, *"NPK")[1], [2.021, 1.263, 1.429], atol=6e-4)
    assert fit.confounded == ("N:P:K",)
    assert len(fit.names) == 6
    np.testing.assert_allclose(fit.df, 4)


@pytest.mark.parametrize(
    "levels",
    [
        ("1e-04", "0.001"),
        ("5.0E-1", "1.5E+0"),
        (".5", "1"),
        ("0,25", "0,5"),
        ("0.25 mg", "0.5mg"),
        ("500", "1,000"),
        ("1E3", "2E1"),
    ],
)
def test_the_smaller_amount_is_the_low_level_however_it_is_spelt(levels):
    high = np.arange(12) % 2
    fit = jtn.analyze(3 * high + np.arange(12) // 2, {"dose": np.take(levels, high)})
    assert fit.estimate == pytest.approx(3)


def test_no_blocks_is_welchs_test():
    first, second = np.random.default_rng(0).normal(size=(2, 9)) * [[1], [3]]
    y, arm = [*first[:4], *second], [0] * 4 + [1] * 9
    expected = stats.ttest_ind(second, first[:4], equal_var=False)
    assert jtn.analyze(y, arm).p_value[0] == pytest.approx(expected.pvalue)
    with pytest.raises(ValueError, match="'tuples' needs blocks"):
        jtn.analyze(y, arm, variance="tuples")


def test_a_fraction_never_shows_an_effect_as_clean():
    frame = in_blocks(["ABC"] * 4)
    frame = frame[frame.A * frame.B * frame.C < 0]
    fit = analyze(frame)
    assert (fit.names, fit.aliases) == (("C", "B", "A"), ("- A:B", "- A:C", "- B:C"))
    np.testing.assert_allclose(fit.estimate, [2 * (frame.y * frame[f]).mean() for f in "CBA"])
    plain = jtn.analyze(frame.y, frame[list("AB")], frame.block)
    np.testing.assert_allclose(fit.std_error, plain.std_error[[2, 0, 1]])
    labels = [label.get_text() for label in fit.plot().axes[0].get_yticklabels()]
    for text in (fit.summary(), fit.to_latex(), fit.to_json(), str(fit.to_frame()), str(labels)):
        assert "- B:C" in text
    assert "resolution III, with C=-A:B" in fit.summary()
    assert analyze(frame, order=1).aliases == ("+ 1 of higher order",) * 3


def test_unequal_numbers_of_blocks_do_not_let_an_alias_in():
    frame = in_blocks(["ABC"] * 4).query("block != 3")
    fit, blocks = analyze(frame), frame.assign(c=2 * frame.y * frame.A).groupby("block").c.mean()
    alike = blocks.groupby(blocks.index % 2)
    expected = [alike.mean().mean()], [np.sqrt((alike.var() / alike.size()).sum()) / 2]
    assert_effects(by_name(fit, "A"), *expected, 1e-10)


def test_neighbouring_replicates_follow_the_formula():
    frame = in_blocks(["ABC"] * 6)
    c = frame.assign(c=2 * frame.y * frame.A).groupby("block").c.mean().to_numpy().reshape(3, 2, 2)
    q, b = ((c[:, 0] - c[:, 1]) ** 2 / 2).mean() / 2, 2 * c.mean((1, 2)).var(ddof=1)
    variance = ((1 - 1 / 16) * q + b / 16) / 6
    assert_effects(by_name(analyze(frame), "A"), [c.mean()], [variance**0.5], 1e-10)


def test_partial_confounding_is_the_regression_with_cr2_errors():
    frame = in_blocks(["ABC", "AB", "AC", "BC"])
    fit = analyze(frame)
    assert fit.method.partly_confounded == ("A:B", "A:C", "B:C", "A:B:C")
    x = pd.DataFrame({name: frame[name.split(":")].prod(axis=1) / 2 for name in fit.names})
    x, y = (part - part.groupby(frame.block).transform("mean") for part in (x, frame.y))
    x, y, parts = x.to_numpy(), y.to_numpy(), []
    pull = np.linalg.pinv(x)
    for rows in frame.groupby("block").indices.values():
        room, axes = np.linalg.eigh(np.eye(4) - x[rows] @ pull[:, rows])
        parts.append(pull[:, rows] @ (axes / room**0.5) @ axes.T @ (y - x @ pull @ y)[rows])
    assert_effects([fit.estimate, fit.std_error], pull @ y, np.linalg.norm(parts, axis=0), 1e-10)
    shuffled = frame.sample(frac=1, random_state=0)
    other = analyze(shuffled.assign(y=shuffled.y + 100, block=-7 * shuffled.block))
    assert_effects([other.estimate, other.std_error], fit.estimate, fit.std_error, 1e-10)


def test_what_is_none_of_these_is_named_and_the_advice_works():
    frame = in_blocks(["ABC"] * 3)
    with pytest.raises(ValueError, match=r"also has 1 cell \(A=1 B=1 C=1\)"):
        analyze(frame[frame.A + frame.B + frame.C < 3])
    with pytest.raises(ValueError, match=r"does not hold 1 cell \(A=-1 B=-1 C=-1\)"):
        analyze(frame[(frame.block % 2 == 0) | (frame.index == 0)])
    with pytest.raises(ValueError, match=r"no row has 3 cells \(A=2 B=-1 C=1.*A has -1, 1, 2"):
        analyze(frame.assign(A=frame.A.mask(frame.index == 0, 2)))
    with pytest.raises(ValueError, match=r"not 1 block \(1\).*drop_lacking"):
        analyze(frame[1:])
    fit = analyze(frame[1:], irregular="drop_lacking")
    assert fit.samples[0].left_out["irregular"] == 3
    np.testing.assert_allclose(fit.estimate, analyze(frame[frame.block > 1]).estimate)
    with pytest.raises(ValueError, match="confounded with the blocks"):
        analyze(frame, contrast="pairs")


@pytest.mark.parametrize(
    ("flags", "said", "effects", "lost"),
    [
        (["--factors", "A,B=x:y:z"], "in 33 blocks", 5, []),
        (["--factors", "A,B,C,D,E", "--runs", 16], "resolution V", 15, []),
        (["--factors", "A,B,C,D", "--generators", "D=-A:C"], "D=-A:C", 7, []),
        (["--factors", "A,B,C,D", "--block-size", 8], "given up: A:B:C:D", 14, ["A:B:C:D"]),
        (["--factors", "A,B,C,D", "--runs", 8, "--block-size", 4], "IV", 6, ["A:D"]),
    ],
)
def test_the_assignment_file_records_the_design(cli, tmp_path, flags, said, effects, lost):
    rng, path = np.random.default_rng(0), tmp_path / "units.csv"
    pd.DataFrame({"x": rng.normal(size=203).round(4)}).to_csv(path, index=False)
    made = cli(
        "design", path, "--covariates", "x", *flags, "--seed", 1, "--out", path, "--overwrite"
    )
    assert said in made.out
    frame = pd.read_csv(path)
    assert (frame.block == -1).sum() < (frame.block == 1).sum()
    frame.assign(y=frame.x + 3 * frame.A + rng.normal(size=203) / 9).to_csv(path, index=False)
    assert "All 203 rows" in cli("verify", path).out
    fit = json.loads(cli("analyze", path, "--outcome", "y", "--json").out)
    if "--generators" in flags:
        assert "left out" in cli("analyze", path, "--outcome", "y", "--factors", "A,B,C").err
    assert (len(fit["names"]), fit["method"]["confounded"]) == (effects, lost)
    np.testing.assert_allclose(fit["estimate"], 3 * (np.array(fit["names"]) == "A"), atol=0.25)


def test_the_command_line_says_when_it_finds_no_blocks(cli):
    flags = [data_file("experiments/warpbreaks.csv"), "--outcome", "breaks"]
    flags += ["--factors", "wool,tension=L:M:H"]
    guessed, told = cli("analyze", *flags), cli("analyze", *flags, "--no-blocks")
    assert "--no-blocks" in guessed.err
    assert told.out == guessed.out
    assert "--no-blocks" not in told.err
    assert "-14.7222" in told.out


def test_a_half_fraction_from_a_file(cli):
    path = data_file("../cases/half_fraction.csv")
    fit = json.loads(cli("analyze", path, "--outcome", "y", "--factors", "A,B,C", "--json").out)
    assert (fit["names"][2], fit["aliases"][2]) == ("A", "+ B:C")
    assert fit["estimate"][2] == pytest.approx(4.17375)


def test_nulls_and_contrasts_keep_their_names_in_a_fraction(cli, tmp_path):
    frame = in_blocks(["ABC"] * 4).query("block % 2 == 1")
    fit = analyze(frame, contrast=jt.contrasts.factorial("ABC", order=1))
    np.testing.assert_allclose(fit.estimate, analyze(frame).estimate)
    assert fit.aliases == ("+ its aliases",) * 3
    frame.to_csv(path := tmp_path / "half.csv", index=False)
    flags = ["analyze", path, "--outcome", "y", "--factors", "A,B,C", "--null"]
    assert "against 2 for A, and otherwise 0" in cli(*flags, "A=2").out
    assert "by the effects' names" in cli(*flags, "2,0,0", status=2).err


def test_a_scheme_that_is_lost_takes_its_effects_with_it():
    frame = in_blocks(["ABC"] * 3 + ["AB"] * 3)
    frame["y"] = frame.y.mask(frame.block > 6)
    with pytest.raises(ValueError, match="drop_lacking"):
        analyze(frame, missing="available")
    with pytest.raises(ValueError, match=r"A:B:C would be confounded.*only those blocks' rows"):
        analyze(frame, missing="available", irregular="drop_lacking")
    assert analyze(frame.dropna()).confounded == ("A:B:C",)
