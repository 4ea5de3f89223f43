"""Simulated truths against their formulas, beside the Monte Carlo error of 10,000 runs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxtuples as jt
from benchmarks._timing import print_header, print_row
from jaxtuples.estimators import LeeBound, Quantile

UNITS, RUN, JUDGED_AT = 400, 1024, 10_000


def skewed(x: jax.Array, arm: jax.Array, noise: jax.Array) -> jax.Array:
    """Lognormal, with a log variance of 1/2 in arm 0 and 5/4 in arm 1."""
    return jnp.exp(0.3 * arm + (x.sum(1) / x.shape[1] ** 0.5 + (1 + arm) * noise) / 2)


class Drawn(jt.dgps.Source):
    """A user's source, whose units can only be drawn at random."""

    def __call__(self, key: jax.Array, units: int) -> jt.dgps.Sample:
        return jt.dgps.Gaussian(1)(key, units)


class Leaving(jt.dgps.Process):
    """Half respond in arm 0 and 84% in arm 1, by a covariate that the outcome ignores."""

    arms, source = 2, jt.dgps.Gaussian(1)

    def outcomes(self, sample: jt.dgps.Sample, arm: jax.Array) -> jax.Array:
        return arm + sample.noise

    def weights(self, sample: jt.dgps.Sample, arm: jax.Array) -> jax.Array:
        return 1.0 * (sample.covariates[:, 0] < arm)


def quantile(level: float, covariates: Any) -> tuple[Any, Any, float]:
    """A process, an estimator and the true effect."""
    arms = np.exp([0, 0.3] + stats.norm.ppf(level) * np.sqrt([0.5, 1.25]))
    dgp = jt.dgps.FromFunction(skewed, arms=2, covariates=covariates)
    return dgp, Quantile(level), arms[1] - arms[0]


def main() -> None:
    """Print a row for each case."""
    kept = 0.5 / stats.norm.cdf(1)
    bound = 1 - stats.norm.pdf(stats.norm.ppf(kept)) / kept
    cases = {
        "Median, 1 covariate": quantile(0.5, 1),
        "Quantile 0.9, 1 covariate": quantile(0.9, 1),
        "Median, 5 covariates": quantile(0.5, 5),
        "Median, 20 covariates": quantile(0.5, 20),
        "Median, your own `Source`": quantile(0.5, Drawn()),
        "Lee's lower bound": (Leaving(), LeeBound("lower"), bound),
    }
    columns = "Actual error", "`truth_se`", "Monte Carlo error"
    print_header("Estimand", *columns)
    for name, (dgp, estimator, exact) in cases.items():
        parts = jax.random.key(0), dgp, jt.designs.Complete(2), [-1, 1]
        options: Any = {"units": UNITS, "replications": RUN, "estimator": estimator}
        study = jt.simulate(*parts, **options)
        error = study.estimate.std() / JUDGED_AT**0.5
        figures = abs(study.truth[0] - exact), study.truth_se[0], error
        print_row(name, *(f"{figure:.5f}" for figure in figures))


if __name__ == "__main__":
    main()
