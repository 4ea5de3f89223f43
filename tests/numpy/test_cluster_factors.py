"""Designing a split plot: some factors for whole villages, and others for their households."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxtuples.numpy as jtn
from jaxtuples.cli import main

RNG = np.random.default_rng(0)
VILLAGE = np.repeat(np.arange(9), [6, 6, 7, 6, 5, 6, 6, 8, 6])
HOMES = pd.DataFrame({"id": RNG.permutation(56), "village": [f"v{each}" for each in VILLAGE]})
HOMES["land"] = 10 * RNG.normal(size=9)[VILLAGE] + RNG.normal(size=56)
FACTORS = {"seed_kind": ("old", "new"), "water": ("dry", "wet")}
FLAGS = ["--covariates=land", "--factors=seed_kind=old:new,water=dry:wet", "--id=id", "--seed=3"]


def design(homes=HOMES, **changes):
    given = {"factors": FACTORS, "cluster_factors": ["water"], "cluster": homes.village} | changes
    return jtn.design(homes[["land"]], ids=homes.id, seed=3, **given)


def test_villages_are_paired_for_one_factor_and_their_households_for_the_other():
    plan = design()
    table = HOMES.join(plan.to_frame())
    villages = table.groupby("village")
    assert (villages.water.nunique() == 1).all()
    assert (villages.block.nunique() == 1).all()
    blocks = villages[["block", "water"]].first().groupby("block").water.agg(sorted)
    assert blocks[1:].tolist() == [["dry", "wet"]] * 4
    assert len(blocks[-1]) == 1
    for _, homes in villages:
        kinds = homes.sort_values("land").seed_kind.to_numpy()
        assert abs((kinds == "new").sum() - (kinds == "old").sum()) == len(kinds) % 2
    assert (plan.clusters, plan.block_size, plan.cluster_factors) == (9, 2, ("water",))
    assert "56 units in 4 blocks, each with one cluster for each setting of water" in str(plan)


def test_the_order_of_the_rows_does_not_matter():
    shuffled = HOMES.sample(frac=1, random_state=1)
    assert design(shuffled).arm.tolist() == design().arm[shuffled.index].tolist()


def test_the_command_line_draws_the_same_and_verifies_it(cli, tmp_path, capsys):
    HOMES.to_csv(base := tmp_path / "homes.csv", index=False)
    out = tmp_path / "assigned.csv"
    cli("design", base, *FLAGS, "--cluster=village", "--cluster-factors=water", "--out", out)
    table = pd.read_csv(out, dtype=str)
    assert table.arm.tolist() == design().arm.tolist()
    assert set(table.jaxtuples_format) == {"3"}
    assert "All 56 rows are as drawn" in cli("verify", out).out
    table.loc[4, "water"] = "dry" if table.water[4] == "wet" else "wet"
    table.to_csv(out, index=False)
    assert main(["verify", str(out)]) == 1
    assert "Not as drawn: 1 row" in capsys.readouterr().out


def effects(table):
    """Villages count by their size, and within one each kind of seed counts equally."""
    cells = table.groupby(["water", "village", "seed_kind"]).y.mean().unstack()
    sizes = table.groupby(["water", "village"]).size()
    means = (cells.mul(sizes, axis=0).groupby("water").sum().T / sizes.groupby("water").sum()).T
    gaps = means.new - means.old
    return [means.loc["wet"].mean() - means.loc["dry"].mean(), gaps.mean(), gaps.diff().wet / 2]


def test_the_analysis_follows_the_design_through_two_waves(cli, tmp_path):
    y = np.random.default_rng(1).normal(size=112)
    table = HOMES.join((plan := design()).to_frame()).assign(y=y[:56])
    fit = plan.analyze(table.y)
    assert fit.errors.cluster_factors == ("water",)
    np.testing.assert_allclose(fit.estimate, effects(table[table.block > 0]))
    assert fit.df[0] < 3.1 < fit.df[1]
    assert "variance='pooled', can have more" in str(fit)

    first, second, one, both = (tmp_path / f"{name}.csv" for name in range(4))
    HOMES.to_csv(first, index=False)
    HOMES.assign(id=HOMES.id + 56, village=HOMES.village + "b").to_csv(second, index=False)
    cli("design", first, *FLAGS, "--cluster=village", "--cluster-factors=water", "--out", one)
    cli("design", second, "--after", one, "--seed=4", "--out", both)
    (table := pd.read_csv(both, dtype=str).assign(y=y)).to_csv(both, index=False)
    result = json.loads(cli("analyze", both, "--outcome=y", "--leftovers=include", "--json").out)
    np.testing.assert_allclose(result["estimate"], effects(table))
    assert result["samples"][0]["blocks"] == 8


def test_the_plan_can_follow_the_advice_to_take_its_clusters_as_blocks():
    plan, y = design(), np.random.default_rng(1).normal(size=56)
    with pytest.raises(ValueError, match="another with the clusters as blocks"):
        plan.analyze(y, draws=99, seed=1)
    fit = plan.analyze(y, arm=plan.factors["seed_kind"], block=HOMES.village, control="old")
    cells = HOMES.assign(y=y).groupby(["village", plan.factors["seed_kind"]]).y.mean().unstack()
    expected = np.average(cells.new - cells.old, weights=np.bincount(VILLAGE))
    np.testing.assert_allclose(fit.estimate, expected)


def test_a_noisy_ratio_is_not_sent_to_a_randomization_test():
    y = np.exp(np.random.default_rng(1).normal(size=56))
    with pytest.warns(jtn.DataWarning) as caught:
        design().analyze(y, scale="ratio")
    assert any("varies too much for a ratio" in str(each.message) for each in caught)
    assert not any("draws=" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cluster": None}, "Name those with cluster="),
        ({"cluster_factors": ["watr"]}, "water"),
        ({"cluster_factors": list(FACTORS)}, "but not all"),
        ({"factors": None, "arms": 2}, "Give those, not arms"),
        ({"balance": True}, "Leave out balance="),
        ({"replicates": 2}, "Leave out replicates="),
        ({"strata": HOMES.id % 2}, "must lie in one stratum"),
        ({"cluster": VILLAGE // 3}, "two blocks"),
    ],
)
def test_what_is_no_split_plot_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        design(**changes)


def test_the_plan_given_as_the_design_is_told_what_to_do():
    plan = design()
    with pytest.raises(ValueError, match=r"split plot has no such test\. Call plan\.analyze"):
        jtn.analyze(HOMES.land, plan.factors, plan.block, cluster=HOMES.village, design=plan)


def test_weights_can_only_leave_covariates_out():
    x = HOMES[["land"]].assign(age=np.arange(56))
    given = {"factors": FACTORS, "cluster_factors": ["water"], "cluster": HOMES.village, "seed": 3}
    with pytest.raises(
        ValueError, match="Leave out weights=, or use it only to give a weight of 0"
    ):
        jtn.design(x, weights={"age": 2}, **given)
    plan = jtn.design(x, ids=HOMES.id, weights={"age": 0}, **given)
    assert plan.arm.tolist() == design().arm.tolist()
