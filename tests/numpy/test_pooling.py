"""The pooled variance and split plots, through `analyze` and the command line."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.formula.api import ols

import jaxtuples.numpy as jtn
from tests.conftest import data_file

TAXES = ",".join([*(f"taxrate{k}" for k in range(1, 7)), "taxrev"])
FILES = {  # The flags, some effects with their errors and df, and some terms' df and F.
    "gomez_fraction": (
        "--outcome yield --factors a,b,c,d,e,f --block repblock --variance pooled",
        {"b": (-0.19, 0.024044, 30)},
        {},
    ),
    "chem_unreplicated": (
        "--outcome y --factors A,B,C,D --no-blocks --variance pooled",
        {"A": (-12.625, 1.6875, 5), "B": (35.625, 1.6875, 5), "A:B": (-10.625, 1.6875, 5)},
        {},
    ),
    "cochran_bib": (
        "--outcome yield --arm gen --block loc --variance pooled",
        {"G11 - G01": (-8.4769, 3.5024, 27)},
        {"arms": (12, 27, 1.3735)},
    ),
    "goulden_latin": (
        "--outcome yield --arm trt --control E --block row --adjust col --categorical col "
        "--variance pooled",
        {"B - E": (1.54, 0.96685, 12)},
        {"arms": (4, 12, 21.032)},
    ),
    "goulden_splitsplit": (
        "--outcome yield --factors gen,inoc --block block --cluster block,gen",
        {"gen": (9.5375, 2.3231, 3)},
        {},
    ),
    "gomez_splitsplit": (
        "--outcome yield --factors nitro,gen --block rep --cluster rep,nitro --variance pooled",
        {},
        {"nitro": (4, 8, 27.695)},
    ),
    "resumes": (
        "--outcome call --factors race,sex,h --block adid --variance pooled",
        {"race": (0.028220, 0.007219, 3540)},
        {},
    ),
    "tax_conjoint": (
        f"--outcome chose_plan --factors {TAXES} --block ID --order 1 --variance pooled",
        {"taxrate1[25]": (-0.235956, 0.012245, 29975)},
        {},
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_real_files_from_the_command_line(cli, name):
    flags, effects, terms = FILES[name]
    path = data_file(f"experiments/{name}.csv")
    result = json.loads(cli("analyze", path, *flags.split(), "--json").out)
    for effect, expected in effects.items():
        row = result["names"].index(effect)
        found = [result[column][row] for column in ("estimate", "std_error", "df")]
        assert found == pytest.approx(expected, rel=7e-5)
    for term, expected in terms.items():
        (row,) = (row for row in result["anova"] if row["name"] == term)
        found = [row[column] for column in ("df", "denominator_df", "statistic")]
        assert found == pytest.approx(expected, rel=7e-5)


def field():
    """Twelve clusters of four in six blocks. Whole clusters get `a`, and their units `b`."""
    rng, row = np.random.default_rng(0), np.arange(48)
    frame = pd.DataFrame({"a": row // 4 % 2, "b": row % 2, "plot": row // 4, "block": row // 8})
    return frame.assign(y=rng.normal(size=48) + 2 * rng.normal(size=12)[row // 4] + frame.b)


def test_an_empty_cell_is_named_and_a_lower_order_gets_past_it():
    rng = np.random.default_rng(1)
    a, b = np.divmod(rng.integers(5, size=40), 2)
    frame = pd.DataFrame({"a": a, "b": b, "block": rng.integers(8, size=40)})
    frame["y"] = np.where(np.arange(40) == 3, np.nan, a + frame.block + rng.normal(size=40))
    given = frame.y, frame[["a", "b"]], frame.block
    with pytest.raises(ValueError, match=r"no row has 1 cell \(a=2 b=1\).*variance='pooled'"):
        jtn.analyze(*given)
    with pytest.raises(ValueError, match="missing for 1 of the units"):
        jtn.analyze(*given, variance="pooled")
    options = {"variance": "pooled", "missing": "available"}
    with pytest.warns(jtn.DataWarning, match=r"hide a\[2\], b, a\[2\]:b. Pass a lower order="):
        fit = jtn.analyze(*given, **options)
    assert (fit.names, fit.confounded) == (("a[1]", "a[1]:b"), ("a[2]", "b", "a[2]:b"))
    fit = jtn.analyze(*given, **options, order=1, joint=["a[1]", "a[2]"])
    theirs = ols("y ~ C(block) + C(a) + b", frame).fit()
    names = ["b", "C(a)[T.1]", "C(a)[T.2]"]
    np.testing.assert_allclose(fit.estimate, theirs.params[names])
    np.testing.assert_allclose(fit.p_value, theirs.pvalues[names])
    together = theirs.f_test("C(a)[T.1] = 0, C(a)[T.2] = 0").pvalue
    assert [fit.joint[0].p_value, fit.terms[0].p_value] == pytest.approx([together] * 2)
    assert fit.anova[-1].sum_of_squares == pytest.approx(theirs.ssr)
    assert fit.samples[0].left_out["missing"] == 1
    assert re.search(r"(?s)analysis of variance.*It assumes.*over 1 factor", str(fit))
    assert fit.to_latex().count(r"\begin{table}") == 2


def test_the_half_normal_plot_marks_lenths_margin():
    levels = dict(zip("abc", np.unravel_index(np.arange(8), (2, 2, 2)), strict=True))
    y = 9 * levels["a"] + np.random.default_rng(0).normal(size=8)
    with pytest.raises(ValueError, match=r"a variance needs two.*variance='pooled'"):
        jtn.analyze(y, levels)
    fit = jtn.analyze(y, levels, variance="pooled")
    assert [row.name for row in fit.anova] == [
        *"abc",
        "a:b",
        "a:c",
        "b:c",
        "a:b:c",
        "Lenth's error",
    ]
    margin = fit.plot_half_normal().axes[0].lines[-1].get_ydata()[0]
    assert margin == pytest.approx(stats.t.isf(0.025, 7 / 3))


def test_a_split_plot_without_blocks_is_welchs_test_on_its_clusters():
    frame = field().sample(frac=1, random_state=0)
    fit = jtn.analyze(frame.y, frame[["a", "b"]], cluster=frame["plot"], population="sample")
    table = frame.groupby(["a", "plot", "b"]).y.mean().to_numpy().reshape(2, 6, 2)
    whole, gaps = table.mean(2), np.diff(table)[..., 0]
    tests = [stats.ttest_ind(*each, equal_var=False) for each in (gaps * [[1], [-1]], whole, gaps)]
    assert (fit.names, fit.errors.cluster_factors) == (("b", "a", "a:b"), ("a",))
    np.testing.assert_allclose(fit.p_value, [test.pvalue for test in tests])
    assert "For a deeper nest, pass population='blocks'" in str(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": "pooled", "weights": np.arange(48)}, "takes no weights="),
        ({"variance": "pooled", "scale": "ratio"}, "takes no scale='ratio'"),
        ({"variance": "pooled", "population": "blocks"}, "takes no population='blocks'"),
        ({"variance": "robust"}, "does not allow for a split plot"),
        ({"draws": 99, "seed": 1}, "split plot takes no draws="),
        ({"arm": field().b}, "for a split plot give all its factors"),
        ({"cluster": field().block}, "Every factor varies within the clusters"),
        ({"cluster": np.r_[1, field()["plot"][1:]]}, r"a varies in 1 cluster \(1\)"),
        ({"variance": "pooled", "block": np.arange(48) // 6}, "must lie in one block"),
        ({"block": field()["plot"]}, "Of the 12 blocks, 6 hold 1 a=., and no a=."),
        (
            {"arm": list("abbcca") * 8, "block": np.arange(48) // 2, "cluster": None},
            "Of the 24 blocks, 8 hold .*variance='pooled'",
        ),
    ],
)
def test_refusals(options, message):
    frame = field()
    given = {"arm": frame[["a", "b"]], "block": frame.block, "cluster": frame["plot"]}
    with pytest.raises(ValueError, match=message):
        jtn.analyze(frame.y, **given | options)
