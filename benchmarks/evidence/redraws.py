"""The level of randomization tests that draw the design again, and their intervals' coverage."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtuples as jt
from benchmarks._timing import print_header, print_row
from jaxtuples import designs, inference
from jaxtuples._compiling import ONE_CORE, jit_with

DRAWS, ALPHA = 39, 0.05


class Leaning(designs.Design):
    """A user's coin, which favours treatment where the first covariate is high."""

    def __call__(self, key: Array, covariates: Any) -> designs.Assignment:
        """Draw."""
        return designs.Assignment(
            jax.random.bernoulli(key, jax.nn.sigmoid(covariates[:, 0])), arms=2
        )


DESIGNS: dict[str, tuple[designs.Design, int]] = {
    "`BalancedTuples`, 8 pairs": (designs.BalancedTuples(2), 16),
    "`BalancedTuples`, 20 pairs": (designs.BalancedTuples(2), 40),
    "`Rerandomized`": (designs.Rerandomized(2, acceptance=0.1), 24),
    "`GramSchmidtWalk`": (designs.GramSchmidtWalk(2), 24),
    "`Minimization`": (designs.Minimization(2), 24),
    "`SplitPlot`, 12 clusters": (designs.SplitPlot(2, cluster_factors=1, cluster=4), 48),
    "A coin that leans on a covariate": (Leaning(), 40),
}
OUTCOMES: dict[str, Callable[[Array], Array]] = {
    "Normal": lambda index: index,
    "Lognormal": lambda index: jnp.exp(1.5 * index),
    "Events in 10%": lambda index: (index > 1.2816).astype(index.dtype),
}


def one(key: Array, design: designs.Design, units: int) -> Array:
    """For each outcome, whether the test rejects and whether the t test does; then a miss."""
    keys = jax.random.split(key, 4)
    x = jax.random.normal(keys[0], (units, 2))
    index = 0.6 * x.sum(1) + 0.28**0.5 * jax.random.normal(keys[1], (units,))
    drawn = design(keys[2], x)
    contrast = np.repeat([-1.0, 1], drawn.arms // 2) / (drawn.arms // 2)
    options = {"draws": DRAWS, "design": design, "covariates": x}

    def test(y: Array) -> Array:
        fit = jt.estimators.default_estimator(drawn)(y, drawn, contrast, covariates=x)
        exact = inference.randomization_p_value(keys[3], y, drawn, contrast, **options)
        return jnp.concatenate([exact, inference.p_value(fit)]) <= ALPHA + 1e-6

    rejections = jax.vmap(test)(jnp.stack([outcome(index) for outcome in OUTCOMES.values()]))
    y = jnp.exp(index) + (drawn.arm >= drawn.arms // 2)
    low, high = inference.randomization_interval(keys[3], y, drawn, contrast, **options)
    return jnp.concatenate([rejections.ravel(), ~((low <= 1) & (high >= 1))])


@jit_with(ONE_CORE)
def many(keys: Array, design: designs.Design, units: int) -> Array:
    """`one`, for each key."""
    return jax.lax.map(lambda key: one(key, design, units), keys)


def main() -> None:
    """Print a row for each design."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", help="words in the names of the designs to run")
    parser.add_argument("--replications", type=int, default=1000)
    options = parser.parse_args()
    keys = jax.random.split(jax.random.key(0), options.replications)
    print_header("Design", "Units", *OUTCOMES, "Interval misses")
    for name, (design, units) in DESIGNS.items():
        if options.designs and not any(word in name for word in options.designs):
            continue
        rates = 100 * np.mean(many(keys, design, units), 0)
        cells = [f"{exact:.1f} ({usual:.1f})" for exact, usual in rates[:-1].reshape(-1, 2)]
        print_row(name, units, *cells, f"{rates[-1]:.1f}")


if __name__ == "__main__":
    main()
