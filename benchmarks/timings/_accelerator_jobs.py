"""What is compiled for accelerators, and compared with a CPU: every part, and some large jobs.

A test checks that no public design, matcher or estimator is missing here.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxtuples as jt
from jaxtuples import designs, estimators
from jaxtuples._system import platforms
from jaxtuples.simulation import Scenario

KEY = jax.random.key(0)
ON_THE_HOST = {"exact"}  # The matcher that is a callback.


class Job(NamedTuple):
    """Scenarios that are compiled as one program."""

    scenarios: dict[str, Scenario]
    units: int

    def run(self, replications: int, key: jax.Array = KEY, **options: Any) -> jt.simulation.Studies:
        """Their studies."""
        return jt.simulation.simulate_scenarios(
            key, self.scenarios, units=self.units, replications=replications, **options
        )


def outcome(x: jax.Array, arm: jax.Array, noise: jax.Array, effect: float = 0.0) -> jax.Array:
    """Linear in the covariates and in the arm's number."""
    return x.sum(1) + effect * arm + noise


class PartialTakeUp(jt.dgps.FromFunction):
    """Half of the units take up any treatment."""

    def received(self, sample: jt.dgps.Sample, arm: jax.Array) -> jax.Array:
        return 1.0 * (arm > 0) * (sample.covariates[:, 0] > 0)

    def take_up(self) -> jax.Array:
        return 0.5 * (jnp.arange(self.arms) > 0)


def scenario(design: designs.Design, covariates: int, estimator: Any = None) -> Scenario:
    """Arm 1 against arm 0, where no arm has an effect."""
    arms = design.arms
    dgp = PartialTakeUp(outcome, arms=arms, covariates=covariates, means=np.zeros(arms))
    return Scenario(dgp, design, np.eye(arms)[1] - np.eye(arms)[0], estimator)


def every_part() -> dict[str, Job]:
    """Every design, matcher and estimator, in small samples."""
    each_design = [
        designs.Bernoulli(4),
        designs.Complete(4),
        designs.Rerandomized(4),
        designs.Rerandomized(4, rotate=False),
        designs.MixedBlocks([(1, 1), (2, 2)]),
        designs.FactorPairs(2, method="strips"),
        designs.BalancedTuples(4, method="strips"),
        designs.GramSchmidtWalk(2),
    ]
    fractions = [designs.MatchedFraction(3, runs=4), designs.ConfoundedBlocks(3, block_size=4)]
    each_estimator = [
        estimators.Tuples(),
        estimators.ContrastPairs(),
        estimators.Robust(),
        estimators.FixedEffects(),
        estimators.BlockCluster(),
        estimators.Adjusted(),
        estimators.Blocked(),
        estimators.Pooled(),
        estimators.CrossFitted(),
        estimators.Compliers(estimators.Tuples()),
    ]
    each_estimand = [
        estimators.LogRatio(),
        estimators.LogOdds(),
        estimators.Quantile(0.5),
        estimators.LeeBound("lower"),
    ]
    shares = jt.dgps.FromFunction(lambda *given: jax.nn.sigmoid(outcome(*given)), arms=4)
    # Blocks of 3 take the searches that even sizes skip, and "auto" is "quick" here.
    sizes = {"auto": 3, "polished": 2, "pairing": 2, "refined": 2, "split": 2, "strips": 2}
    sorting = designs.MatchedTuples(4, method="sort")
    drawn = [scenario(design, 2) for design in each_design]
    plots = designs.SplitPlot(2, cluster_factors=1, cluster=4, method="sort")
    drawn += [scenario(plots, 1)]
    drawn += [scenario(designs.Minimization(3), 2, estimators.Regression())]
    varying = designs.VaryingShares(jax.nn.softmax, method="strips")
    drawn += [scenario(designs.Complete(2), 2)._replace(design=varying)]
    in_strata = designs.Stratified(4, quantiles=2, column="random")
    drawn += [scenario(in_strata, 2, estimators.Stratified())]
    drawn += [scenario(each, 1)._replace(contrast=jt.contrasts.effect(3, 1)) for each in fractions]
    return {
        "Every design": Job(
            {f"{i} {type(s.design).__name__}": s for i, s in enumerate(drawn)}, 240
        ),
        "Every matcher": Job(
            {m: scenario(designs.MatchedTuples(size, method=m), 2) for m, size in sizes.items()}, 24
        ),
        "Every estimand": Job(
            {type(e).__name__: scenario(sorting, 1, e)._replace(dgp=shares) for e in each_estimand},
            240,
        ),
        "Every estimator": Job(
            {type(each).__name__: scenario(sorting, 1, each) for each in each_estimator}, 240
        ),
    }


def large_jobs() -> dict[str, Job]:
    """Samples of about 1,000 units."""
    headline = scenario(designs.MatchedTuples(4), 1)._replace(dgp=jt.dgps.TwoFactor(1))
    chosen = {
        "One covariate, blocks of 4": (headline, 1000),
        "Nine covariates, blocks of 4": (scenario(designs.MatchedTuples(4), 9), 1000),
        "Nine covariates, blocks of 3": (scenario(designs.MatchedTuples(3), 9), 1200),
        "Nine covariates, balanced blocks of 16": (scenario(designs.BalancedTuples(16), 9), 1280),
        "Nine covariates, rerandomized": (scenario(designs.Rerandomized(4), 9), 1280),
    }
    return {name: Job({name: only}, units) for name, (only, units) in chosen.items()}


def gradient(effect: jax.Array, replications: int) -> jax.Array:
    """Of the power, through a simulation."""

    def power(effect: jax.Array) -> jax.Array:
        parameters, means = {"effect": effect}, effect * jnp.arange(2)
        dgp = jt.dgps.FromFunction(outcome, arms=2, parameters=parameters, means=means)
        design = designs.MatchedTuples(2)
        study = jt.simulate(KEY, dgp, design, [-1, 1], units=240, replications=replications)
        return study.smoothed_power()[0]

    return jax.grad(power)(effect)


def tuning_step(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The relaxed variance of matching on weighted covariates, and its gradient."""
    dgp = jt.dgps.FromFunction(outcome, arms=2, covariates=len(weights), means=[0, 0])
    sample = dgp(KEY, 240).sample

    def loss(weights: jax.Array) -> jax.Array:
        return jt.tuning.relaxed_variance(dgp, [-1, 1], covariates=sample, embedding=weights)[0, 0]

    return jax.value_and_grad(loss)(weights)


def searches(key: jax.Array) -> Any:
    """Embeddings for two processes and a pilot, shares, and the effect that is rejected most."""

    def process(effect: Any) -> jt.dgps.Process:
        parameters = {"effect": effect}
        return jt.dgps.FromFunction(outcome, arms=2, parameters=parameters, means=np.zeros(2))

    def acceptance(effect: Any, key: jax.Array) -> jax.Array:
        design = designs.MatchedTuples(2)
        study = jt.simulate(key, process(effect), design, [-1, 1], units=40, replications=8)
        return 1 - study.diagnose().rejection_rate.value

    x, noise = np.random.default_rng(0).normal(size=(2, 40))
    pilot = jt.dgps.FromPilot(x, x + noise, effects=[0, 0])
    several = {"none": process(0.0), "some": process(1.0)}
    return [
        jt.tuning.fit_embedding(key, several, [-1, 1], units=40, start=np.ones((1, 1))),
        jt.tuning.fit_embedding(key, pilot, [-1, 1], units=40),
        jt.tuning.fit_shares(key, process(0.0), [-1, 1], costs=np.array([1, 3]), budget=1.8),
        jt.tuning.minimize(key, acceptance, 0.1, smoothing=0.1),
    ]


@contextlib.contextmanager
def accelerators_branches() -> Iterator[None]:
    """Have the CPU take them."""

    def take_default(*arguments: Any, default: Any, **_others: Any) -> Any:
        return default(*arguments)

    jax.clear_caches()
    try:
        with (
            mock.patch.object(platforms, "has_accelerator", return_value=True),
            mock.patch.object(jax.lax, "platform_dependent", take_default),
        ):
            yield
    finally:
        jax.clear_caches()
