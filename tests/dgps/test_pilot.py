import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtuples as jt
import jaxtuples.numpy as jtn
from jaxtuples.dgps import Calibrated, FinitePopulation, FromFunction, FromPilot, Resampled
from jaxtuples.dgps._regression import regression
from jaxtuples.theory import warn_if_copies

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
X, NOISE = RNG.normal(size=(2, 300))
EVENT = 1.0 * (X + NOISE > 1.8)
PAIRS, COMPLETE = jt.designs.MatchedTuples(2), jt.designs.Complete(2)
RUN = {"units": 600, "replications": 2000, "seed": 0}


@jax.jit
def _drawn(dgp, arm, units=2**16):
    population = dgp(KEY, units)
    return population.covariates, population.outcomes(jnp.full(units, arm))


def drawn(dgp, arm):
    return jax.device_get(_drawn(dgp, arm))


def copied(x=X, *, weight=1.0, **options):
    source = Resampled(x, latent=NOISE)
    return Copied(FromFunction(None, arms=2, covariates=source, **options).source, weight)


class Copied(jt.dgps.Process):
    source: jt.dgps.Source
    weight: float
    arms = 2

    def outcomes(self, sample, arm):
        noise = sample.noise.reshape(len(arm), -1)[:, 0]
        return 0.15 * arm + self.weight * sample.latent + noise / 10


def test_matching_gains_nothing_on_a_pilot_of_noise():
    dgp = FromPilot(X, stats.zscore(NOISE, ddof=1), effects=[0, 0.15])
    studies = jtn.simulate(dgp, {"pairs": PAIRS, "complete": COMPLETE}, [-1, 1], **RUN)
    ratio = studies.diagnose(baseline="complete")["pairs"].mse_ratio
    assert abs(ratio.value - 1) < 3 * ratio.mc_se
    assert jt.theory.required_units(dgp, PAIRS, [-1, 1]) == pytest.approx(1395, rel=0.02)


def test_columns_far_from_zero_keep_their_digits():
    dgp = FromPilot(X + 1.7e9, X + NOISE + 1e8, effects=[0, 0.15])
    far = jtn.simulate(dgp, {"pairs": PAIRS, "complete": COMPLETE}, [-1, 1], **RUN)["pairs"]
    np.testing.assert_allclose(far.truth, 0.15, atol=1e-7)
    np.testing.assert_allclose(far.estimate.std(), 2 * NOISE.std() / 600**0.5, rtol=0.05)
    with pytest.raises(ValueError, match="float32 would round"):
        dgp(KEY, 4)
    with pytest.raises(RuntimeWarning, match="covariates reach"):  # Warnings are errors here.
        jt.theory.variance(FromPilot(X + 1e8, NOISE, effects=[0, 1]), PAIRS, [-1, 1])


def test_new_units_have_the_pilots_moments_and_skew():
    y = 2 * X + np.exp(NOISE)
    x, outcomes = drawn(FromPilot(X, y, effects=[0, 3]), 1)
    assert len(np.unique(x)) > 0.99 * len(x)
    np.testing.assert_allclose([x.mean(), x.std()], [X.mean(), X.std()], atol=0.01)
    np.testing.assert_allclose([outcomes.mean(), outcomes.std()], [y.mean() + 3, y.std()], 0.02)
    assert stats.skew(outcomes - 2 * x[:, 0]) == pytest.approx(stats.skew(np.exp(NOISE)), rel=0.1)


def test_categories_stay_categories():
    group = RNG.integers(3, size=300)
    table = np.column_stack([X + group, group, np.full(300, 7)])
    x = FromPilot(table, X + NOISE, effects=[0, 1]).source.covariates
    assert (set(x[:, 1]), set(x[:, 2])) == ({0, 1, 2}, {7})
    np.testing.assert_allclose(np.cov(x.T), np.cov(table.T), atol=0.02)


@pytest.mark.parametrize("low", [0, 1])
def test_an_event_stays_an_event_and_its_rate_moves(x64, low):
    rate = EVENT.mean()
    effects = np.array([0, 0.2, -0.05, -rate, 1 - rate])
    dgp = FromPilot(X, EVENT + low, effects=effects)
    nodes, mass = dgp.source.quadrature()
    for arm, chance in enumerate(rate + effects):
        outcomes = drawn(dgp, arm)[1] - low
        assert set(outcomes) <= {0, 1}
        assert abs(outcomes.mean() - chance) <= 4 * (chance * (1 - chance) / 2**16) ** 0.5 + 1e-12
        means, variances = map(np.asarray, dgp.moments(nodes, np.full(len(mass), arm)))
        assert means.mean() == pytest.approx(dgp.means()[arm]) == low + chance
        assert means.var() + variances.mean() == pytest.approx(chance * (1 - chance))


@pytest.mark.parametrize("y", [X + NOISE, EVENT], ids=["continuous", "event"])
def test_effects_are_traced(x64, y):
    def power(effect):
        dgp = FromPilot(X, y, effects=[0, effect])
        return jt.theory.power(dgp, PAIRS, [-1, 1], units=400)[0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(power)))(jnp.array([0.0999, 0.1, 0.1001]))
    chex.assert_trees_all_close(slopes[1], (values[2] - values[0]) / 2e-4, rtol=1e-4)


def test_given_covariates_get_the_signal_of_drawn_ones():
    dgp = FromPilot(X, np.sin(2 * X) + NOISE / 3, effects=[0, 1])
    sample = dgp(KEY, 50).sample
    given = dgp.source.signal_of(jt.dgps.Sample(sample.covariates, sample.noise))
    np.testing.assert_allclose(given, sample.latent, atol=1e-3)


def test_the_regression_is_kernel_ridge_with_true_leave_one_out_errors():
    x, y = stats.zscore(X[:60].reshape(30, 2)), stats.zscore(np.cos(2 * X[:60:2]) + NOISE[:30] / 5)
    weights = np.array([0.8, 0.6])
    kernel = 1 + x @ x.T / 2 + np.exp(-(((x[:, None] - x) * weights) ** 2).sum(-1) / 2)

    def fitted(penalty, rows):
        own = kernel[np.ix_(rows, rows)] + penalty * np.eye(rows.sum())
        return kernel[:, rows] @ np.linalg.solve(own, y[rows])

    errors = {
        penalty: np.array([y[i] - fitted(penalty, np.arange(30) != i)[i] for i in range(30)])
        for penalty in np.logspace(-3, 3, 13)
    }
    best = min(errors, key=lambda penalty: (errors[penalty] ** 2).sum())
    surface, fit = regression(x, y, weights)
    np.testing.assert_allclose(fit.errors, errors[best], atol=1e-3)
    np.testing.assert_allclose(surface(x), fitted(best, np.ones(30, bool)), atol=1e-3)


@pytest.mark.parametrize(
    ("x", "y", "effects", "message"),
    [
        (X, EVENT, [0, -0.5], "-0.5 is impossible"),
        (X, NOISE, 0.2, "one number for each arm"),
        (X, NOISE, [0, np.nan], "effects must be finite"),
        (X, NOISE[:-1], [0, 1], r"shape \(300,\)"),
        (np.r_[np.nan, X[1:]], NOISE, [0, 1], "first in row 0"),
        (X[:5], NOISE[:5], [0, 1], "too small"),
    ],
)
def test_bad_input(x, y, effects, message):
    with pytest.raises(ValueError, match=message):
        FromPilot(x, y, effects=effects)


def test_what_tracing_hides():
    assert jnp.isnan(jax.jit(lambda e: FromPilot(X, EVENT, effects=[0, e]).means())(-0.5)[1])
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda y: FromPilot(X, y, effects=[0, 1]).means())(NOISE)


def test_simulate_and_theory_warn_of_matched_copies():
    with pytest.raises(RuntimeWarning, match="FromPilot"):  # Warnings are errors here.
        jt.simulate(KEY, copied(), PAIRS, [-1, 1], units=600, replications=10)
    with pytest.raises(RuntimeWarning, match="FromPilot"):
        jt.theory.required_units(copied(), PAIRS, [-1, 1])


WIDE = RNG.normal(size=(300, 40))
COPIES = {
    "noises": (lambda: copied(noises=2), PAIRS, None, True),
    "finite": (lambda: FinitePopulation(copied(), KEY, units=600), PAIRS, None, True),
    "fine strata": (copied, jt.designs.Stratified(2, quantiles=60), None, True),
    "mixed blocks": (copied, jt.designs.MixedBlocks([(1, 1)]), None, True),
    "balanced": (copied, jt.designs.BalancedTuples(2), None, True),
    "adjusted": (lambda: copied(WIDE), COMPLETE, jt.estimators.Adjusted(), True),
    "regression": (lambda: copied(WIDE), COMPLETE, "regression", True),
    "covariance": (lambda: copied(WIDE), COMPLETE, jt.estimators.Pooled(adjust=True), True),
    "pooled": (lambda: copied(WIDE), COMPLETE, "pooled", False),
    "rerandomized": (lambda: copied(WIDE), jt.designs.Rerandomized(2), None, True),
    "much unseen": (lambda: Calibrated(WIDE, WIDE[:, 1], factors=1, observed=1), PAIRS, None, True),
    "all seen": (lambda: Calibrated(WIDE, WIDE[:, 1], factors=1), PAIRS, None, False),
    "complete": (copied, COMPLETE, "robust", False),
    "coarse strata": (copied, jt.designs.Stratified(2, quantiles=4), None, False),
    "two kinds of row": (lambda: copied(X > 0), PAIRS, None, False),
    "latent unused": (lambda: copied(weight=0.0), PAIRS, None, False),
    "no latent": (lambda: FromFunction(None, arms=2, covariates=X), PAIRS, None, False),
}


@pytest.mark.parametrize("name", COPIES)
def test_copies_are_named_only_where_they_flatter(name, recwarn):
    dgp, design, estimator, warns = COPIES[name]
    warn_if_copies(dgp(), design, estimator, 600)
    assert ["copies of a row" in str(each.message) for each in recwarn] == [True] * warns
