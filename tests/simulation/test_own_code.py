"""What users' own code and values do that JAX would get wrong, or hang on, without a word."""

import gc
import random
import subprocess
import sys
import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxtuples as jt
import jaxtuples.numpy as jtn
from jaxtuples._compiling import ONCE, _editions, jit_with
from jaxtuples.dgps import FromFunction, Resampled, Sample
from jaxtuples.estimators import Estimate, Estimator
from jaxtuples.simulation import RecompilationWarning, RoundingWarning

KEY, COINS, RNG = jax.random.key(0), jt.designs.Bernoulli(2), np.random.default_rng(0)
SIZE = {"units": 40, "replications": 64}
SECONDS = 1_700_000_000 + np.arange(50.0)


def run(dgp, design=COINS, **options):
    return jt.simulate(KEY, dgp, design, [-1, 1], **SIZE, **options)


def by_arm(x, arm, noise, mu):
    return jnp.array(mu)[arm] + noise


def test_parameters_and_means_keep_their_digits():
    mu = [1e8, 1e8 + 3, 1e8 + 3, 1e8 + 3]
    dgps = {
        "integrated": FromFunction(by_arm, arms=4, parameters={"mu": mu}),
        "given": FromFunction(by_arm, arms=4, parameters={"mu": np.array(mu)}, means=mu),
    }
    thirds = jt.contrasts.matrix([-1, 1 / 3, 1 / 3, 1 / 3])  # In float32 they do not sum to 1.
    for study in jtn.simulate(dgps, jt.designs.Bernoulli(4), thirds, seed=0, **SIZE).values():
        assert study.truth == pytest.approx(3, abs=1e-6)
        assert abs(study.diagnose().bias.value) < 0.2


def test_tables_keep_their_digits():
    def since(x, arm, noise):
        return arm * (x[:, 0] - SECONDS[0]) + noise

    dgp = FromFunction(since, arms=2, covariates=SECONDS)
    assert jtn.simulate(dgp, COINS, [-1, 1], seed=0, **SIZE).truth == pytest.approx(24.5)
    with pytest.warns(RoundingWarning, match=r"source\.table.*float32"):
        jt.theory.variance(dgp, COINS, [-1, 1])
    with pytest.warns(RoundingWarning, match="enable_x64"):
        jt.dgps.FinitePopulation(dgp, KEY, units=40)
    source = Resampled(SECONDS, latent=(nanoseconds := 10**9 * SECONDS.astype(int)))
    with jax.enable_x64():
        assert (source.quadrature()[0].latent == nanoseconds).all()


def test_calibration_does_not_depend_on_the_origin():
    y = np.sin(np.arange(50.0) / 30)
    far, near = (jt.dgps.Calibrated(x, y, factors=1) for x in (SECONDS, SECONDS - SECONDS[0]))
    assert far.slopes == near.slopes < -0.9


def test_float32_warns_even_where_no_noise_is_left():
    with pytest.warns(RoundingWarning, match="steps of 128"):
        run(FromFunction(by_arm, arms=2, parameters={"mu": [2e9, 2e9 + 3]}, means=[2e9, 2e9]))


@pytest.mark.parametrize("means", [None, [0, 0]])
@pytest.mark.parametrize(
    "draw",
    [
        lambda n: RNG.normal(size=n),
        lambda n: np.random.normal(),
        lambda n: random.random(),
        lambda n: np.random.default_rng(1).normal(size=n),
        lambda n: jax.random.normal(KEY, (n,)),
        lambda n: jax.random.normal(jax.random.key(3), (40,)),
        lambda n: jax.random.gamma(KEY, 2.0, (n // 4,)).repeat(4),
        jax.jit(lambda n: RNG.normal(size=n), static_argnums=0),
    ],
)
def test_frozen_draws_are_refused(draw, means):
    dgp = FromFunction(lambda x, arm, noise: noise + draw(len(x)), arms=2, means=means)
    with (
        pytest.raises(ValueError, match=r"same draw.*noises=2"),
        warnings.catch_warnings(action="ignore", category=RecompilationWarning),
    ):
        run(dgp)


def test_frozen_draws_are_refused_in_theory_and_under_grad():
    def coins(x, arm, noise, chance):
        return jax.random.bernoulli(KEY, chance + arm / 4) + noise

    def mse(chance):
        return run(FromFunction(coins, arms=2, parameters={"chance": chance})).diagnose().mse.value

    with pytest.raises(ValueError, match="coins draws for its units from a fixed key"):
        jax.jacrev(mse)(0.2)
    with pytest.raises(ValueError, match="coins draws for its units from a fixed key"):
        jt.theory.variance(FromFunction(coins, arms=2, parameters={"chance": 0.2}), COINS, [-1, 1])


def test_frozen_sources_and_designs_are_refused():
    class Seeded(jt.dgps.Source):
        def __call__(self, key, units):
            return Sample(RNG.normal(size=(units, 1)), jax.random.normal(key, (units,)))

    class Keyless(jt.designs.Design):
        def __call__(self, key, covariates):
            return jt.designs.Assignment(jax.random.permutation(KEY, len(covariates)) % 2, arms=2)

    options = {"arms": 2, "parameters": {"mu": [0, 0]}, "means": [0, 0]}
    with pytest.raises(ValueError, match=r"Seeded draws from NumPy.*from the key"):
        run(FromFunction(by_arm, covariates=Seeded(), **options))
    with pytest.raises(ValueError, match=r"Keyless draws for its units from a fixed key"):
        run(FromFunction(by_arm, **options), Keyless())


def test_fixed_coefficients_trends_and_keys_made_of_the_noise_are_no_frozen_draws():
    def outcome(x, arm, noise):
        slopes = jax.random.normal(KEY, (1,)) + np.random.default_rng(0).normal(size=1)
        keys = jax.vmap(jax.random.key)(noise.view(jnp.uint32))
        return x @ slopes + np.linspace(0, 1, len(x)) + arm + jax.vmap(jax.random.normal)(keys)

    assert abs(run(FromFunction(outcome, arms=2, means=[0.5, 1.5])).diagnose().bias.value) < 0.2


def test_fresh_closures_are_let_go_with_advice():
    apply, closures = jit_with(ONCE)(lambda function, x: function(x)), weakref.WeakSet()
    with pytest.warns(RecompilationWarning, match="parameters=") as warned:  # noqa: PT031
        for effect in range(_editions._MOST_KEPT + 4):
            closures.add(function := lambda x, effect=effect: x + effect)
            assert apply(function, np.ones(())) == 1 + effect
    gc.collect()
    assert (len(closures), len(warned)) == (_editions._MOST_KEPT, 1)


def test_a_studys_programs_go_with_its_closure():
    def outcome(x, arm, noise):
        return noise

    run(FromFunction(outcome, arms=2))
    alive, programs = weakref.ref(outcome), jax.devices()[0].client.live_executables
    del outcome
    gc.collect()
    before = len(programs())
    for _ in range(_editions._MOST_KEPT):
        _editions.Edition(type("Other", (), {})())
    gc.collect()
    assert alive() is None
    assert len(programs()) <= before - 2


def fit_by_statsmodels(y, arm):
    fit = sm.OLS(np.asarray(y), sm.add_constant(np.asarray(arm, float))).fit(cov_type="HC0")
    return np.float32(fit.params[1:]), np.float32(fit.bse[1:])


class Own(Estimator):
    fit: object

    def estimate(self, experiment, contrast):
        return Estimate(*self.fit(experiment.outcomes, experiment.assignment.arm))


@pytest.mark.parametrize(
    ("fit", "kind", "remedy"),
    [
        (fit_by_statsmodels, TypeError, "pure_callback"),
        (lambda y, arm: y[arm == 1], IndexError, "where="),
        (lambda y, arm: y if y[0] > 0 else -y, TypeError, "jnp.where"),
        (lambda y, arm: [0, 1][arm[0]], TypeError, "jnp.array"),
    ],
)
def test_code_that_cannot_be_traced_gets_its_remedy(fit, kind, remedy):
    with pytest.raises(kind, match=rf"Own.estimate \(test_own_code.py, line \d+\).*{remedy}"):
        run(FromFunction(by_arm, arms=2, parameters={"mu": [0, 1]}), estimator=Own(fit))


def test_the_remedy_for_statsmodels_gives_its_answer():
    def on_host(y, arm):
        shapes = (jax.ShapeDtypeStruct((1,), y.dtype),) * 2
        return jax.pure_callback(fit_by_statsmodels, shapes, y, arm, vmap_method="sequential")

    dgp = FromFunction(by_arm, arms=2, parameters={"mu": [0, 1]})
    own, robust = run(dgp, estimator={"own": Own(on_host), "robust": "robust"}).values()
    np.testing.assert_allclose(own.std_error, robust.std_error, 1e-4)


POOLS = """
import multiprocessing, sys, jax, jaxtuples as jt
dgp = jt.dgps.TwoFactor(1, 0.5)
def means(seed):
    return dgp(jax.random.key(seed), 4).process.means()[3].item()
def pooled():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.map_async(means, [0]).get(120)
print(pooled())
jax.numpy.ones(1) + 1
try:
    pooled()
except RuntimeError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_pool_runs_until_jax_has_started_and_is_then_told_to_spawn():
    done = subprocess.run([sys.executable, "-c", POOLS], capture_output=True, timeout=300)
    first, second = done.stdout.decode().splitlines()
    assert first == "[1.0]"
    assert "get_context('spawn')" in second
