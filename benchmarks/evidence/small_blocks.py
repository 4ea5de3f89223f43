"""When blocks smaller than the factorial win, when they lose, and what 20 factors cost."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxtuples as jt
from benchmarks._timing import in_fresh_process, print_header, print_row, race

KEY, FACTORS, COVARIATES, UNITS = jax.random.key(0), 6, 4, 640
DESIGNS = {
    "Full, blocks of 64": jt.designs.MatchedTuples(64, method="quick"),
    "Confounded, blocks of 8": jt.designs.ConfoundedBlocks(FACTORS, block_size=8, method="quick"),
    "Fraction of 16 runs": jt.designs.MatchedFraction(FACTORS, runs=16, method="quick"),
    "Fraction of 8 runs": jt.designs.MatchedFraction(FACTORS, runs=8, method="quick"),
}


def level(arm: jax.Array, factor: int) -> jax.Array:
    """-1 or 1."""
    return 2 * (arm >> FACTORS - factor & 1) - 1


# In 8 runs factor 1 is aliased with factor_2:factor_4, and in blocks of 8 so it is within each.
PROCESSES: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "Slopes common to the arms": lambda index, arm: index,
    "Slopes that factor 2 reverses": lambda index, arm: index * level(arm, 2),
    "Slopes that factor_2:factor_4 reverses": lambda index, arm: (
        index * level(arm, 2) * level(arm, 4)
    ),
    "Common slopes, and factor_2:factor_4 is 0.5": lambda index, arm: (
        index + level(arm, 2) * level(arm, 4) / 4
    ),
}


def accuracy() -> None:
    """The MSE of factor 1's effect over the floor that noise sets, and the size of its test."""
    arm = jnp.arange(2**FACTORS)
    dgps = {
        name: jt.dgps.FromFunction(
            lambda x, arm, noise, signal=signal: signal(x.sum(1), arm) + noise,
            arms=2**FACTORS,
            covariates=COVARIATES,
            means=signal(jnp.zeros(len(arm)), arm),
        )
        for name, signal in PROCESSES.items()
    }
    run = {"units": UNITS, "replications": 10_000, "assignments": 10, "estimator": "auto"}
    results = jt.simulate(KEY, dgps, DESIGNS, jt.contrasts.effect(FACTORS, 1), **run).diagnose()
    print_header("Process", *DESIGNS)
    for name in PROCESSES:
        found = (results[name, design] for design in DESIGNS)
        print_row(
            name,
            *(f"{r.mse.value[0] * UNITS / 4:.2f} ({r.rejection_rate.value[0]:.3f})" for r in found),
        )


def study(factors: int) -> Callable[[], object]:
    """Every estimate of 32 runs, on one covariate."""
    x = np.random.default_rng(0).normal(size=(1000, 2))
    dgp = jt.dgps.Calibrated(x[:, 0], x.sum(1), factors=factors, tau=0.1)
    design = jt.designs.MatchedFraction(factors, runs=32)
    return functools.partial(
        jt.simulate, KEY, dgp, design, design.effects(), units=1280, replications=4096
    )


def first_call(factors: int) -> float:
    """In seconds."""
    return sum(race({"": study(factors)}, rounds=1)[""])


def cost() -> None:
    """Warm times in turns, and the first call and the memory from a process each."""
    counts = (5, 20, 30)
    times = race({str(factors): study(factors) for factors in counts})
    print_header("Factors in 32 runs", "A replication (us)", "First call (s)", "Peak memory (GB)")
    for factors, timing in zip(counts, times.values(), strict=True):
        first, memory = in_fresh_process(first_call, factors)
        print_row(factors, f"{timing.warm / 4096 * 1e6:.0f}", f"{first:.1f}", f"{memory:.2f}")


if __name__ == "__main__":
    accuracy()
    cost()
