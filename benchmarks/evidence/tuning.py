"""Matching on weights tuned to a pilot of 200 units, scored by hard matching on fresh draws."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxtuples as jt
from benchmarks._inputs import schools_option
from benchmarks._timing import print_header, print_row, seconds
from jaxtuples.paper import HYPOTHESES, MODELS, parameters, schools, tested_designs

PILOT, UNITS, FACTORS, PILOTS, SAMPLES = 200, 1280, 4, 6, 3
MAIN = jt.contrasts.effect(FACTORS, 1)


def wavy(x: jax.Array, arm: jax.Array, noise: jax.Array) -> jax.Array:
    """An outcome that no linear index predicts."""
    return jnp.cos(2 * x[:, 0]) + jnp.abs(x[:, 1]) + 0.1**0.5 * noise


@jax.jit
def matched(x: jax.Array) -> jax.Array:
    """The default matcher's blocks."""
    return jt.matching.blocks(x, 2**FACTORS, metric="euclidean")


def mse(dgp: jt.dgps.Process, weights: jax.Array | None, key: jax.Array) -> float:
    """The exact MSE over assignments and noise, averaged over fresh samples."""
    total = 0.0
    for sample_key in jax.random.split(key, SAMPLES):
        x = dgp(sample_key, UNITS).covariates
        points = np.linalg.qr(x - x.mean(0))[0] if weights is None else x * weights
        total += jt.theory.variance_given_blocks(dgp, matched(points), MAIN, covariates=x).item()
    return total / SAMPLES


def tuning(name: str, dgp: jt.dgps.Process) -> None:
    """One row: MSE relative to Mahalanobis matching, over independent pilots."""
    ratios, floors, null, times = [], [], [], []
    floor = jt.theory.variance(dgp, jt.designs.MatchedTuples(2**FACTORS), MAIN).item()
    for pilot_key, noise_key, key in jax.random.split(jax.random.key(0), (PILOTS, 3)):
        pilot = dgp(pilot_key, PILOT)
        x, y, weights = pilot.covariates, pilot.outcomes(jnp.zeros(PILOT, int)), []
        times.append(seconds(lambda: weights.append(jt.tuning.fit_weights(x, y))))  # noqa: B023
        misled = jt.tuning.fit_weights(x, jax.random.normal(noise_key, (PILOT,)))
        baseline = mse(dgp, None, key)
        ratios.append(mse(dgp, weights[0], key) / baseline)
        null.append(mse(dgp, misled, key) / baseline)
        floors.append(floor / baseline)
    figures = (np.mean(ratios), max(ratios), np.mean(floors), np.mean(null), max(null))
    warm = np.median(times[1:])
    print_row(name, *(f"{f:.2f}" for f in figures), f"{warm:.1f}", f"{max(times[0] - warm, 0):.1f}")


def power() -> None:
    """Theory against 2,000 replications, in every cell of Table 4."""
    dgps = {(m, tau): jt.dgps.TwoFactor(m, tau) for m in MODELS for tau in HYPOTHESES.values()}
    designs, contrast = tested_designs(), parameters()
    studies = jt.simulate(jax.random.key(0), dgps, designs, contrast, units=1000, replications=2000)
    gaps, errors = [], []
    for (model, design), result in studies.diagnose().items():
        expected = jt.theory.power(dgps[model], designs[design], contrast, units=1000)
        gaps.append(np.abs(expected - result.rejection_rate.value))
        errors.append(result.rejection_rate.mc_se)
    print_header("Cells", "Mean gap", "Largest gap", "Largest gap beyond 2 Monte Carlo SEs")
    beyond = np.max(np.subtract(gaps, np.multiply(2, errors)))
    print_row(np.size(gaps), *(f"{value:.3f}" for value in (np.mean(gaps), np.max(gaps), beyond)))


def main() -> None:
    """Print both tables."""
    x, y = schools(schools_option(__doc__))
    print_header(
        "Process", "Tuned", "Worst pilot", "Floor", "Noise pilot", "Worst", "Fit (s)", "Compile (s)"
    )
    tuning("Schools", jt.dgps.Calibrated(x, y, factors=FACTORS, noise_variance=0.1))
    tuning("`cos(2 x1) + abs(x2)`", jt.dgps.FromFunction(wavy, arms=2**FACTORS, covariates=9))
    power()


if __name__ == "__main__":
    main()
