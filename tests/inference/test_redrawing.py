"""Randomization tests that draw the design again, and their intervals, against enumeration."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtuples as jt
from jaxtuples import designs, inference
from jaxtuples.designs import Assignment

KEY, NU, DRAWS = jax.random.key(0), [-1, 1], 3999
X = np.sort(np.random.default_rng(0).normal(size=8))
Y = 2 * X + np.random.default_rng(1).normal(size=8) / 2


@pytest.fixture
def rng():
    return np.random.default_rng(2)


class Difference(jt.estimators.Estimator):
    """The contrast of the arms' totals, with no standard error."""

    def estimate(self, experiment, contrast):
        arm, y = experiment.assignment.arm, experiment.outcomes
        totals = jnp.bincount(arm, y, length=contrast.shape[1])
        return jt.estimators.Estimate(contrast(totals))


class Coin(designs.Design):
    def __call__(self, key, covariates):
        return Assignment(jax.random.bernoulli(key, jax.nn.sigmoid(2 * covariates)), arms=2)


def every_assignment(name):
    """The design, each unit's weight in the contrast in all its draws, and their chances."""
    signs = np.array(list(itertools.product([-1, 1], repeat=8)))
    if name == "coin":
        return Coin(), signs, (1 / (1 + np.exp(-2 * X * signs))).prod(1)
    if name == "factor pairs":  # The interaction is the paired factor times a coin.
        return designs.FactorPairs(2), signs[(signs[:, ::2] != signs[:, 1::2]).all(1)], None
    signs = signs[signs.sum(1) == 0]
    imbalance = (signs @ X / 4) ** 2 / (X.var(ddof=1) / 2)
    kept = signs[imbalance <= stats.chi2.ppf(0.4, 1)]
    if name == "failing":  # Most of its draws fail, and must not count.
        return designs.Rerandomized(2, acceptance=0.4, max_tries=1), kept, None
    return designs.Rerandomized(2, acceptance=0.4), kept, None


@pytest.mark.parametrize("name", ["coin", "factor pairs", "failing"])
def test_p_values_are_those_of_every_assignment(name):
    design, signs, chances = every_assignment(name)
    sizes = abs(signs @ Y)
    real = signs[np.argsort(sizes)[len(sizes) * 3 // 4]]
    exact = np.average(sizes >= abs(real @ Y) - 1e-9, weights=chances)
    arms = 4 if name == "factor pairs" else 2
    assignment = Assignment((real > 0) * (arms // 2), arms=arms)
    options = {"draws": DRAWS, "design": design, "covariates": X, "estimator": Difference()}
    contrast = np.repeat(NU, arms // 2)
    found = inference.randomization_p_value(KEY, Y, assignment, contrast, **options)
    assert found == pytest.approx(exact, abs=4 * (exact * (1 - exact) / (DRAWS / 3)) ** 0.5)
    if name == "factor pairs":
        with pytest.raises(ValueError, match="other blocks than the assignment's"):
            inference.randomization_p_value(
                KEY, Y, assignment, contrast, **options | {"covariates": real + X / 100}
            )
    if name == "failing":
        joint = inference.joint_randomization_p_value(KEY, Y, assignment, contrast, **options)
        assert joint == found
        options["covariates"] = X * np.nan
        with pytest.raises(ValueError, match="NaN"):
            inference.randomization_p_value(KEY, Y, assignment, contrast, **options)


def test_a_balanced_design_is_drawn_as_it_draws_itself(rng):
    design = designs.BalancedTuples(2, embedding=[[0], [1]])
    x = np.column_stack([rng.normal(size=24), np.arange(24)])
    y, keys = x[:, 0] + rng.normal(size=24) / 4, jax.random.split(jax.random.key(1), DRAWS)
    drawn = jax.jit(jax.vmap(design, (0, None)))(keys, x)
    sizes = abs((2 * np.asarray(drawn.arm) - 1) @ y)
    chosen = np.argsort(sizes)[DRAWS * 9 // 10]
    real, expected = jax.tree.map(lambda leaf: leaf[chosen], drawn), np.mean(sizes >= sizes[chosen])
    options = {"draws": DRAWS, "design": design, "covariates": x, "estimator": Difference()}
    found = inference.randomization_p_value(KEY, y, real, NU, **options)
    assert found == pytest.approx(expected, abs=4 * (2 * 0.1 * 0.9 / DRAWS) ** 0.5)


def test_what_a_design_does_without_its_key_is_done_once():
    sorts = []

    def noted(x):
        sorts.append(x)
        return np.argsort(x).astype(np.int32)

    @jax.jit
    def design(key, x):
        order = jax.pure_callback(noted, jax.ShapeDtypeStruct(x.shape, jnp.int32), x)
        return Assignment((order + jax.random.bernoulli(key, shape=x.shape)) % 2, arms=2)

    options = {"draws": 9999, "design": design, "covariates": X, "estimator": Difference()}
    inference.randomization_p_value(KEY, Y, Assignment(np.arange(8) % 2, arms=2), NU, **options)
    assert len(sorts) == 1


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"design": designs.Complete(2)}, ValueError, "covariates="),
        ({"design": designs.Complete(2), "covariates": X[:6]}, ValueError, "Each covariate"),
        ({"design": designs.MatchedTuples(2), "covariates": X}, ValueError, "no blocks, but"),
        ({"design": designs.Complete(4), "covariates": X}, ValueError, "draws 4 arms"),
        ({"design": "complete", "covariates": X}, TypeError, "must be a Design"),
        ({"design": lambda key, x: x, "covariates": X}, TypeError, "return an Assignment"),
        ({"received": X, "per": X}, ValueError, "not both"),
        ({"received": X, "null": [1, 2]}, ValueError, "one effect for all"),
    ],
)
def test_refusals(options, error, cause):
    assignment = Assignment(np.arange(8) % 2, arms=2, exchangeable=True)
    with pytest.raises(error, match=cause):
        inference.randomization_p_value(KEY, Y, assignment, NU, draws=9, **options)


@pytest.mark.parametrize("estimator", [jt.estimators.LogRatio(), jt.estimators.LogOdds()])
def test_a_ratio_has_no_interval(estimator):
    with pytest.raises(ValueError, match="gives no interval"):
        inference.randomization_interval(KEY, Y, blocks(4), NU, draws=9, estimator=estimator)


def test_a_ratio_is_tested_only_against_no_effect():
    class Ratio(Difference):
        _follows_shifts = False

    def test(null):
        options = {"draws": 9, "estimator": Ratio(), "null": np.float32(null)}
        return inference.randomization_p_value(KEY, Y, blocks(4), NU, **options)

    assert 0 < test(0) <= 1
    with pytest.raises(ValueError, match="only of no effect"):
        test(0.1)


class Paired(jt.estimators.Estimator):
    """The paired t statistic, or with `rough` one that is not linear in the outcomes."""

    rough: bool = eqx.field(static=True, default=False)

    def estimate(self, experiment, contrast):
        gaps = contrast(experiment.outcomes[experiment.assignment.members])
        centre = jnp.median(gaps, 0) if self.rough else gaps.mean(0)
        spread = abs(gaps - centre).mean(0) if self.rough else gaps.std(0, ddof=1)
        return jt.estimators.Estimate(centre, spread / len(gaps) ** 0.5)


def blocks(count, arms=2):
    members = np.arange(count * arms).reshape(count, arms)
    return Assignment.from_blocks(members, arms=arms, exchangeable=True)


def test_the_interval_of_pairs_is_that_of_every_change_of_signs(rng, x64):
    """Its ends are means of subsets of the differences (Hartigan, 1969)."""
    y, options = rng.normal(size=12), {"draws": DRAWS, "estimator": Paired()}
    subsets = np.array(list(itertools.product([0, 1], repeat=6)))[1:]
    means = np.sort(subsets @ (y[1::2] - y[::2]) / subsets.sum(1))

    def ends(y, alpha):
        return np.ravel(
            inference.randomization_interval(KEY, y, blocks(6), NU, alpha=alpha, **options)
        )

    for rank in (0, 1, 3):  # The p-value moves in steps of 2 / 64.
        assert ends(y, (rank + 1.5) / 32) == pytest.approx(means[[rank, -1 - rank]], abs=1e-5)
    assert ends(y, 0.5 / 32).tolist() == [-np.inf, np.inf]
    assert ends(np.tile([1.0, 3], 6), 0.1) == pytest.approx([2, 2], abs=1e-6)
    # Ties save the null of no effect, and nothing near it.
    assert ends(np.r_[[0.0, 1] * 4, [0, 0] * 2], 0.1)[0] <= 0
    with pytest.raises(ValueError, match="NaN"):
        ends(y * np.nan, 0.1)


@pytest.mark.parametrize("case", ["linear", "rough", "compliers"])
def test_the_test_rejects_just_outside_the_interval(case, rng, x64):
    arms = 3 if case == "linear" else 2
    assignment, contrast = blocks(30, arms), jt.contrasts.against_control(arms)
    received = (rng.random(30 * arms) < 0.7) * np.asarray(assignment.arm)
    y = rng.normal(size=30 * arms) + 2 * received
    options = {"draws": 999, "estimator": Paired(case == "rough")}
    options |= {"received": received} if case == "compliers" else {}
    low, high = inference.randomization_interval(KEY, y, assignment, contrast, **options)
    fit, step = options["estimator"](y, assignment, contrast), (high - low)[0] / 1e4
    step *= 200 if case == "rough" else 1

    def p_value(null):
        moved = (null - fit.estimate[0]) * np.array([1, 0.5])[: arms - 1]
        null = fit.estimate + moved  # The smallest effects that move the first contrast.
        return inference.randomization_p_value(KEY, y, assignment, contrast, null=null, **options)[
            0
        ]

    assert min(p_value(low[0] + step), p_value(high[0] - step)) > 0.05
    assert max(p_value(low[0] - step), p_value(high[0] + step)) <= 0.05
    if case == "compliers":
        options["received"] = 1.0 * (np.arange(60) % 30 == 1)
        ends = inference.randomization_interval(KEY, y, assignment, contrast, **options)
        assert ends[1] == np.inf
        assert p_value(1e4) > 0.05


def test_intervals_under_vmap_move_with_the_effect_and_mark_another_scale(rng):
    y, assignment = rng.normal(size=24).astype(np.float32), blocks(12)

    class Scaled(jt.estimators.Estimator):
        scale: jax.Array

        def estimate(self, experiment, contrast):
            return Paired().estimate(experiment.of(experiment.outcomes * self.scale), contrast)

    def ends(effect, scale):
        options = {"draws": 199, "estimator": Scaled(scale)}
        outcomes = y + effect * assignment.arm
        return jnp.concatenate(
            inference.randomization_interval(KEY, outcomes, assignment, NU, **options)
        )

    found = jax.jit(jax.vmap(ends))(jnp.array([0.0, 5, 0]), jnp.array([1, 1, 0.01]))
    assert np.allclose(found[1] - found[0], 5, atol=1e-3)
    assert np.isnan(found[2]).all()
