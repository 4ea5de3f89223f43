"""Lowering for accelerators, and their branches run on the CPU."""

import re

import chex
import jax
import numpy as np

import jaxtuples as jt
from jaxtuples import designs, estimators
from jaxtuples._kernels import platforms
from jaxtuples.simulation import Scenario

KEY = jax.random.key(0)


def everything(key):
    """Every design, matcher and estimator, and the inference on them, in one simulation."""
    x = np.random.default_rng(0).normal(size=(50, 2))
    one, two = jt.dgps.TwoFactor(6), jt.dgps.Calibrated(x, x[:, 0], factors=2)
    tuples, contrast = designs.MatchedTuples(4), jt.contrasts.factorial(2)
    others = [
        designs.Bernoulli(4),
        designs.Complete(4),
        designs.Stratified(4, quantiles=2, column="random"),
        designs.Rerandomized(4),
        designs.Rerandomized(4, rotate=False),
        designs.FactorPairs(2, method="pairing"),
        designs.MatchedTuples((2, 2, 1, 1), method="refined"),
    ]
    names = ["tuples", "contrast_pairs", "robust", "fixed_effects", "block_cluster"]
    scenarios = [Scenario(one, tuples, contrast, name) for name in [*names, estimators.Adjusted()]]
    scenarios += [Scenario(two, design, contrast) for design in others]
    studies = jt.simulation.simulate_scenarios(
        key, dict(enumerate(scenarios)), units=240, replications=8
    )
    points = jax.random.normal(key, (1024, 2))
    fit = jt.factorial_effects(points.reshape(-1, 8))
    return jax.tree.leaves(
        [
            studies.diagnose(),
            jt.matching.blocks(points, 1, method="split"),
            jt.matching.blocks(points, 2, method="strips"),
            jt.inference.wald(fit).p_value,
            jt.inference.simultaneous_interval(fit),
        ]
    )


def test_everything_lowers_for_accelerators_without_a_host_callback(monkeypatch):
    monkeypatch.setattr(platforms, "has_accelerator", lambda: True)
    jax.clear_caches()
    program = jax.jit(everything)
    for platform in ("cuda", "tpu"):
        text = jax.export.export(program, platforms=[platform])(KEY).mlir_module()
        targets = set(re.findall(r"custom_call @([\w.]+)", text))
        assert "stablehlo.sort" in text
        assert not [target for target in targets if re.search("callback|lapack", target)]


def test_the_exact_matcher_is_the_one_host_callback():
    program = jax.jit(lambda x: jt.matching.blocks(x, 2, method="exact"))
    assert "callback" in program.lower(np.zeros((8, 2))).as_text()


def test_the_accelerators_branches_agree_with_the_cpus(monkeypatch):
    def chain():
        jax.clear_caches()
        dgp = jt.dgps.FromFunction(
            lambda x, arm, noise: x[:, 1] + noise, arms=2, covariates=2, means=[0, 0]
        )
        choices = {
            "paired": designs.MatchedTuples(2),
            "balanced": designs.Rerandomized(2, acceptance=0.3),
        }
        return jt.simulate(KEY, dgp, choices, [-1, 1], units=8, replications=20)

    expected = chain()
    monkeypatch.setattr(platforms, "has_accelerator", lambda: True)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, default, cpu: default(*args))
    chex.assert_trees_all_close(chain(), expected, atol=1e-5)
    jax.clear_caches()
