"""A plan analyses its own experiment, and its frame is an assignment file."""

import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import jaxtuples.numpy as jtn
from jaxtuples.cli import main
from jaxtuples.numpy._designing import _plan

RNG = np.random.default_rng(0)
BASE = pd.DataFrame(
    {
        "id": [f"u{number}" for number in RNG.permutation(32)],
        "x": RNG.normal(size=32),
        "kind": RNG.choice([1, 2], 32),
        "district": np.arange(32) // 8,
        "village": np.arange(32) // 2 % 4,
    }
)
BASE["gappy"] = BASE.x.where(BASE.index != 3)
Y = 3 * BASE.x.to_numpy() + RNG.normal(size=32)
X, ARMS, PRICE = BASE[["x"]], ["waitlist", "aid"], {"price": ("regular", "discount")}
TWO = {"ads": 2, "mail": 2}
WRITERS = {"csv": "to_csv", "xlsx": "to_excel", "parquet": "to_parquet", "dta": "to_stata"}

# The flags of a design, its arguments, and what `jtn.analyze` must be told of it by hand.
DESIGNS = {
    "first arm": ("--arms waitlist,aid", {"arms": ARMS}, {"control": "waitlist"}),
    "named control": ("--arms aid,Control", {"arms": ["aid", "Control"]}, {"control": "Control"}),
    "base level": (
        "--factors price=regular:discount --id id",
        {"factors": PRICE, "ids": BASE.id},
        {"control": {"price": "regular"}},
    ),
    "three levels": (
        "--factors dose=none:half:full",
        {"factors": {"dose": ["none", "half", "full"]}},
        {"control": {"dose": "none"}},
    ),
    "fraction": (
        "--factors price=regular:discount,ads,mail --generators price=-mail:ads",
        {"factors": PRICE | TWO, "generators": {"price": "-mail:ads"}},
        {"control": {"price": "regular"}},
    ),
    "confounded": (
        "--factors price=regular:discount,ads --block-size 2",
        {"factors": PRICE | {"ads": 2}, "block_size": 2},
        {"control": {"price": "regular"}},
    ),
    "balanced": (
        "--arms waitlist,aid --balance",
        {"arms": ARMS, "balance": True},
        {"control": "waitlist", "adjust": X, "adjustment": "cross_fit"},
    ),
    "balanced clusters, imputed": (
        "--arms waitlist,aid --balance --cluster district,village --covariates gappy,kind "
        "--categorical kind --missing impute --weights gappy=2",
        {
            "x": BASE[["gappy", "kind"]],
            "arms": ARMS,
            "balance": True,
            "cluster": BASE[["district", "village"]],
            "categorical": ["kind"],
            "missing": "impute",
            "weights": [2, 1],
        },
        {
            "control": "waitlist",
            "cluster": np.arange(32) // 2,
            "adjust": np.c_[BASE.x.fillna(0), BASE.kind == 2, BASE.gappy.isna()]
            + np.outer(BASE.gappy.isna(), [BASE.gappy.median() - BASE.x[3], 0, 0]),
            "adjustment": "cross_fit",
        },
    ),
}


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def analyze(cli):
    return lambda path, *flags: json.loads(
        cli("analyze", path, "--outcome", "y", "--json", *flags).out
    )


@pytest.fixture(scope="module")
def plan():
    return jtn.design(X, ARMS, ids=BASE.id, seed=1)


def assert_same(result, fit):
    assert tuple(result["names"]) == fit.names
    for field in ("estimate", "std_error", "p_value"):
        np.testing.assert_allclose(result[field], getattr(fit, field), rtol=1e-9)


@pytest.mark.parametrize("kind", DESIGNS)
def test_python_and_both_kinds_of_file_follow_the_design(cli, analyze, kind):
    flags, arguments, told = DESIGNS[kind]
    plan = jtn.design(**{"x": X, "seed": 1, **arguments})
    fit = plan.analyze(Y)
    assert_same(jtn.analyze(Y, plan.factors or plan.arm, plan.block, **told).to_dict(), fit)
    BASE.assign(y=Y).to_csv("units.csv", index=False)
    cli("design", "units.csv", "--covariates", "x", "--seed", 1, "--out", "a.csv", *flags.split())
    plan.to_frame().assign(y=Y).sort_values("y").to_csv("b.csv")
    for path in ("a.csv", "b.csv"):
        assert_same(result := analyze(path), fit)
        for field in ("adjusted_for", "clustered", "confounded", "generators", "guessed"):
            assert result["method"][field] == json.loads(fit.to_json())["method"][field]
        assert "All 32 rows are as drawn" in cli("verify", path).out


def test_the_effect_is_of_leaving_the_base_level():
    plan = jtn.design(X, factors=PRICE, seed=1)
    is_cut = plan.factors["price"] == "discount"
    effect = Y[is_cut].mean() - Y[~is_cut].mean()
    assert plan.analyze(Y).estimate == pytest.approx([effect])
    assert plan.analyze(Y, control={"price": "discount"}).estimate == pytest.approx([-effect])


def test_options_override_and_what_the_design_forbids_is_refused(plan, monkeypatch):
    # What `analyze` is told is the point here, and each kind of analysis would be compiled.
    monkeypatch.setattr(_plan, "analyze", lambda y, arm, block, **told: told | {"block": block})
    told = plan.analyze(Y, control="aid", block=None, alpha=0.1)
    assert told == {"control": "aid", "block": None, "alpha": 0.1}
    balanced = jtn.design(X, ARMS, balance=True, seed=1)
    with pytest.warns(jtn.DataWarning, match="hardly ever reject"):
        assert "adjust" not in balanced.analyze(Y, adjustment="linear")
    told = balanced.analyze(Y, adjust=BASE)
    assert (told["adjust"] is BASE, told["adjustment"]) == (True, "cross_fit")
    assert balanced.analyze(Y, draws=99, seed=1)["design"] is balanced
    fraction = jtn.design(X, factors=PRICE | TWO, runs=4, seed=1)
    assert fraction.analyze(Y, control={"ads": 1})["control"] == {
        "price": "regular",
        "ads": 1,
        "mail": 0,
    }
    assert "control" not in fraction.analyze(Y, arm=fraction.arm)  # It lacks the arm of all bases.
    for part in (fraction.factors["ads"], fraction.to_frame()[["price", "ads"]]):
        with pytest.warns(jtn.DataWarning, match="is a fraction, with mail=price:ads"):
            fraction.analyze(Y, arm=part)


def test_rows_in_another_order_are_refused(plan):
    y, expected = pd.Series(Y), plan.analyze(Y).estimate
    by_id = y.set_axis(BASE.id)
    for wrong in (y.sort_values(), by_id.sort_index(), {"y": y[::-1]}, y[::-1].to_frame()):
        with pytest.raises(ValueError, match="index of y has the design's rows in another order"):
            plan.analyze(wrong)
    with pytest.raises(ValueError, match="index of adjust"):
        plan.analyze(Y, adjust=X[::-1])
    with pytest.raises(ValueError, match="y has 30 rows, and the design has 32"):
        plan.analyze(Y[:30])
    for right in (y.sort_values().sort_index(), by_id.sort_index().loc[BASE.id]):
        assert plan.analyze(right).estimate == expected


def test_a_table_with_its_own_index_is_joined_by_it(cli):
    table = BASE.assign(y=Y).sort_values("y")
    plan = jtn.design(table[["x"]], ARMS, ids=table.id, seed=1)
    assert plan.analyze(table.y).estimate == plan.analyze(table.y.to_numpy()).estimate
    with pytest.raises(ValueError, match="another order"):
        plan.analyze(table.y.sort_index())
    table.join(plan.to_frame(index=table.index)).to_csv("right.csv")
    assert not cli("verify", "right.csv").err
    with pytest.warns(jtn.DataWarning, match="Pass index="):
        table.join(plan.to_frame()).to_csv("wrong.csv")
    said = cli("verify", "wrong.csv").err
    assert "Column id is not what" in said
    assert "Column x is not what" in said


def test_a_plan_is_pickled_copied_and_built_as_before():
    x = X.to_numpy().copy()
    plan = jtn.design(x, ARMS, balance=True, seed=1)
    expected, x[:] = plan.analyze(Y).to_dict(), 0
    for again in (plan, pickle.loads(pickle.dumps(plan)), dataclasses.replace(plan)):
        assert_same(expected, again.analyze(Y))
    bare = jtn.Plan(plan.arm, plan.block, {}, plan.counts, 1, "sort", "mahalanobis", plan.balance)
    assert list(bare.to_frame()) == ["block", "arm", "leftover"]
    with pytest.raises(ValueError, match="no record"):
        bare.analyze(Y)


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_frame_joined_to_its_baseline_survives_every_format(cli, analyze, suffix):
    # The last bit alone orders these, and xlsx and pandas' CSV reader would lose it.
    table = BASE.assign(x=0.3 + np.spacing(0.3) * np.argsort(Y), y=Y)
    factors = {"ads": (True, False), "dose": (2.0, 0.5)}
    plan = jtn.design(table.x, factors=factors, strata=table.district, ids=table.id, seed=2**62 + 1)
    assert (table.groupby([table.district, plan.block]).x.max().diff()[1::2] > 0).all()
    joined = pd.concat([table, plan.to_frame()], axis=1)
    pd.testing.assert_frame_equal(joined, table.join(plan.to_frame()))
    getattr(joined, WRITERS[suffix])(first := f"first.{suffix}")
    again = getattr(pd, f"read_{WRITERS[suffix][3:]}")(first).sort_values("id")
    getattr(again, WRITERS[suffix])(path := f"again.{suffix}")
    assert_same(analyze(path), plan.analyze(Y))
    printed = cli("verify", path)
    assert ("All 32 rows are as drawn" in printed.out, printed.err) == (True, "")


@pytest.mark.parametrize(
    ("arms", "labels"),
    [
        ([1, 0], [0.1, 1e-05, 3.0]),
        ([True, False], ["NA", " na", ""]),
        ([2.5, 1.0], ["Москва", "=1+1", "1.0"]),
        (ARMS, ["ж" * 60, "a", "A"]),
        (ARMS, pd.to_datetime(["2020-03", "2019-11", "2021-01"])),
    ],
)
def test_labels_of_any_type_are_carried(cli, analyze, arms, labels):
    column = pd.Categorical.from_codes(np.arange(32) // 2 % 3, labels, ordered=True)
    weights = {"x": 0, "c": 0, f"c={np.asarray(column)[2]}": 9}
    given = {"ids": np.argsort(Y) * 1e-5, "weights": weights}
    plan = jtn.design({"x": BASE.x, "c": column}, arms, seed=1, **given)
    plan.to_frame().add_prefix("new_").assign(y=Y, c=column.codes + 5).to_stata("data.dta")
    printed = cli("verify", "data.dta")
    assert ("All 32 rows are as drawn" in printed.out, printed.err) == (True, "")
    is_control = plan.arm == arms[0]
    effect = Y[~is_control].mean() - Y[is_control].mean()
    assert analyze("data.dta")["estimate"] == pytest.approx([effect])


def test_edits_to_a_frame_are_found(plan, cli):
    frame = plan.to_frame()
    frame.assign(arm=frame.arm[::-1].array).to_csv("arms.csv")
    frame.assign(jaxtuples_covariates_1=[f"_{y}" for y in Y]).to_csv("covariates.csv")
    assert main(["verify", "arms.csv"]) == main(["verify", "covariates.csv"]) == 1
    frame.assign(jaxtuples_covariates_1=Y).to_csv("bare.csv")
    assert "jaxtuples_covariates_1 was edited" in cli("verify", "bare.csv", status=2).err


def test_a_factor_that_the_frame_would_hide_is_named():
    with pytest.warns(jtn.DataWarning, match="factor arm and the record are left out"):
        assert jtn.design(X, factors=["arm"], seed=1).to_frame().shape == (32, 3)
