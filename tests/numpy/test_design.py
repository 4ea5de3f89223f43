import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import jaxtuples as jt
import jaxtuples.numpy as jtn
from jaxtuples.matching._tour import tour

ARMS = ["control", "cash", "in_kind"]
COUNT = np.arange(26)
X = np.column_stack([COUNT * 7 % 26, COUNT**2 % 11, np.sqrt(COUNT * 5 % 26)])


@pytest.mark.parametrize(
    ("method", "columns", "arms", "blocks"),
    [
        ("sort", 1, "22010223110103030101332312", "12451346200624513461356235"),
        ("quick", 3, "32201311010132232102003013", "43216541600235164326542351"),
        ("polished", 3, "32101310010132232212003013", "43316542600235164216542351"),
        ("pairing", 3, "32201311010132232102003013", "43216541600235164326542351"),
        ("refined", 3, "32101310010132232212003013", "43316542600235164216542351"),
        ("split", 3, "32201311010132232102003013", "43216541600235164326542351"),
        ("exact", 3, "32201311010132232102003013", "43216541600235164326542351"),
    ],
)
def test_a_seed_gives_the_same_assignment_in_every_release(method, columns, arms, blocks):
    """Users rely on these. A change of algorithm needs a new matcher name, not new values."""
    with jax.default_prng_impl("rbg"), jax.threefry_partitionable(False):
        plan = jtn.design(X[:, :columns], 4, seed=7, method=method)
    assert ("".join(map(str, plan.arm)), "".join(map(str, plan.block.clip(0)))) == (arms, blocks)
    assert not jax.config.jax_enable_x64


def test_counts_strata_and_leftovers():
    strata = np.where(COUNT < 11, "north", "south")
    plan = jtn.design(X[:, 0], {"control": 2, "cash": 1}, seed=1, strata=strata, replicates=1)
    frame = plan.to_frame().assign(stratum=strata)
    blocked = frame[~frame.leftover]
    assert frame[frame.leftover].stratum.tolist() == ["north", "north"]
    assert (pd.crosstab(blocked.block, blocked.arm)[["control", "cash"]] == [2, 1]).all(axis=None)
    assert (blocked.groupby("block").stratum.nunique() == 1).all()
    assert "2 units, chosen at random" in str(plan)
    assert "replicates" in str(plan)
    assert "contrast_pairs" in str(plan)


def test_every_unit_has_the_same_chances():
    plans = [jtn.design(COUNT[:5], {"a": 2, "b": 1}, seed=seed) for seed in range(300)]
    left, treated = np.array([[plan.leftover, plan.arm == "b"] for plan in plans]).swapaxes(0, 1)
    assert stats.chisquare(left.sum(0)).pvalue > 1e-4
    assert stats.binomtest(treated[left].sum(), left.sum(), 1 / 3).pvalue > 1e-4


def test_with_ids_row_order_does_not_matter():
    ids, rows = [f"firm{i}" for i in COUNT], np.random.default_rng(0).permutation(26)
    plan = jtn.design(X[:, 1], ARMS, seed=3, ids=ids)
    moved = jtn.design(X[rows, 1], ARMS, seed=3, ids=np.array(ids)[rows])
    np.testing.assert_array_equal(moved.arm, plan.arm[rows])
    np.testing.assert_array_equal(moved.block, plan.block[rows])
    assert (
        np.diff(X[np.argsort(plan.block, kind="stable")[2:], 1].reshape(8, 3).sum(1)) >= 0
    ).all()


def test_a_shift_by_one_block_leaves_neighbours_close():
    centres = np.random.default_rng(0).uniform(size=(100, 2)).repeat(2, 0)
    order = tour(np.vstack([centres, centres[-1:]]), np.zeros(201, int))
    assert (order[:200:2] // 2 == order[1:200:2] // 2).all()
    assert order[-3:].tolist() == [198, 199, 200]
    before, after = (((c[1:-1:2] - c[2::2]) ** 2).mean() for c in (centres, centres[order[:200]]))
    assert after < before / 5


@pytest.mark.parametrize("columns", [1, 5, 12])
@pytest.mark.parametrize("noise", [0, 1e-8, 1])  # Ties, near ties and none.
def test_the_tour_always_steps_to_the_first_of_the_nearest_blocks(columns, noise):
    rng = np.random.default_rng(columns)
    centres = rng.integers(3, size=(120, columns)) / 3 + noise * rng.normal(size=(120, columns))
    strata = np.sort(rng.integers(3, size=120))
    costs = ((centres[:, None] - centres) ** 2).sum(2)
    costs += (4 * (centres**2).sum(1).max() + 1) * (strata[:, None] != strata)
    expected = []
    for _ in range(60):
        nearest = costs[expected[-1] if expected else 0].astype(np.float32).argmin()
        expected += [nearest, nearest ^ 1]
        costs[:, expected[-2:]] = np.inf
    assert tour(centres, strata).tolist() == expected


def test_factors_replicates_and_balance():
    factors = {"price": ("low", "high"), "ads": (False, True)}
    plan = jtn.design({"size": X[:, 0]}, factors=factors, replicates=2, seed=0)
    frame = plan.to_frame().assign(size=X[:, 0])
    assert (frame[~frame.leftover].value_counts(["block", "price", "ads"]) == 2).all()
    assert (frame.arm == "price=" + frame.price + " ads=" + frame.ads.astype(str)).all()
    means = frame.groupby("arm")["size"].mean()
    balance = plan.balance.to_frame().loc["size"]
    np.testing.assert_allclose(balance[means.index], means)
    assert balance.largest_gap == pytest.approx(np.ptp(means) / X[:, 0].std())
    assert plan.balance.plot().axes[0].get_yticklabels()[0].get_text() == "size"


def test_frames_categories_and_weights():
    columns = {"size": X[:24, 0], "sex": ["f", "m"] * 12}
    by_pandas = jtn.design(pd.DataFrame(columns), 2, seed=0, weights={"sex": 100})
    by_polars = jtn.design(pl.DataFrame(columns), 2, seed=0, weights=[1, 100])
    np.testing.assert_array_equal(by_pandas.block, by_polars.block)
    assert set(by_pandas.block[::2]).isdisjoint(by_pandas.block[1::2])
    ignored = jtn.design(columns, 2, seed=0, weights={"sex": 0})
    np.testing.assert_array_equal(ignored.block, jtn.design(X[:24, 0], 2, seed=0).block)


def test_missing_constant_and_collinear_covariates():
    gappy = np.where(COUNT[:24] % 6 == 0, np.nan, X[:24, 0])
    with pytest.raises(ValueError, match=r"age is missing in rows 0, 6, 12, 18 .*missing='impute'"):
        jtn.design({"age": gappy}, 2, seed=0)
    plan = jtn.design({"age": gappy}, 2, seed=0, missing="impute")
    assert len(set(plan.block[::6])) == 2
    with pytest.warns(jtn.DataWarning, match="constant.*: year"):
        jtn.design({"age": X[:24, 0], "year": [2008.1] * 24}, 2, seed=0)
    with pytest.warns(jtn.DataWarning, match="collinear.*: months"):
        jtn.design({"age": X[:24, 0], "months": 12 * X[:24, 0] + 1}, 2, seed=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"arms": ["a", "a"]}, "distinct labels"),
        ({"arms": "ab"}, "list of names"),
        ({"arms": None}, "either arms or factors"),
        ({"arms": 30}, "A block needs 30 units"),
        ({"seed": None}, "seed must be"),
        ({"ids": [1] * 26}, "1 is repeated"),
        ({"weights": {"x11": 2}}, "Did you mean 'x1'"),
        ({"weights": [0, 0, 0]}, "not all zero"),
        ({"x": ["1", "2", " TBD ", "4"]}, "' TBD '"),
        ({"strata": [1, 2]}, "2 values, not 26"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        jtn.design(**{"x": X, "arms": ARMS, "seed": 0, **options})


def test_array_functions_return_float64_numpy():
    arguments = (jt.dgps.TwoFactor(1), {"b": jt.designs.Bernoulli(4)}, [-1, 1, 0, 0])
    studies = jtn.simulate(*arguments, seed=1, units=40, replications=9)
    effects = jtn.factorial_effects(X[:24, 2].reshape(6, 4).tolist())
    for array in (studies["b"].estimate, studies.diagnose()["b"].mse.value, effects.std_error):
        assert type(array) is np.ndarray
        assert array.dtype == np.float64
    assert jtn.blocks([3, 1, 4, 2], 2).tolist() == [[1, 3], [0, 2]]
    with pytest.raises(ValueError, match="NaN"):
        jtn.factorial_effects(np.full((6, 4), np.nan))


def test_power_forecast_matches_the_truth_in_a_linear_model():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 400))
    table = jtn.power(x, 2 * x + noise, arms=2, effect=0.3, units=[200, 800], seed=0)
    for design, sd in {"complete": (2 * x + noise).std(), "matched_tuples": noise.std()}.items():
        units = np.array([200, 800])
        df = units - 2 if design == "complete" else units / 2 - 1
        expected = stats.nct.sf(stats.t.isf(0.025, df), df, 0.3 * units**0.5 / (2 * sd))
        np.testing.assert_allclose(table.power[design], expected, atol=0.02)
        assert table.required_units[design] == pytest.approx((2.8 * 2 * sd / 0.3) ** 2, rel=0.04)
    assert table.to_frame().shape == (2, 5)
    assert len(table.plot().axes[0].get_legend().get_texts()) == 5
