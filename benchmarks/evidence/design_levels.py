"""The levels of the default tests of the walk, of minimization and of varying shares."""

import argparse
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxtuples as jt
from benchmarks._timing import print_header, print_row

KEY, REPLICATIONS = jax.random.key(0), 4000
KINDS = [
    "Linear",
    "Effect varies",
    "Quiet arm",
    "Curved",
    "Skewed noise",
    "10% events",
    "2% events",
]
SHAPES = [(2, 16), (2, 40), (3, 120)]


def outcome(x: jax.Array, arm: jax.Array, noise: jax.Array, kind: jax.Array) -> jax.Array:
    """One of `KINDS`. Where the covariates have mean 0, no arm has an effect on average."""
    index = 0.6 * x[:, 0] + 0.8 * noise
    each = [
        x.sum(1) + noise,
        x.sum(1) + 2 * (arm == 1) * x[:, 0] + noise,
        x.sum(1) + jnp.where(arm == 1, 3, 0.3) * noise,
        x[:, 0] ** 2 + 2 * x[:, 1] * x[:, 2] + noise,
        x.sum(1) + jnp.exp(noise),
        index > 1.28,
        index > 2.05,
    ]
    return jnp.stack(each)[kind.astype(int)]


def processes(arms: int, covariates: str) -> dict[str, jt.dgps.Process]:
    """Every kind of outcome, on three covariates."""
    x = np.random.default_rng(0).normal(size=(20_000, 3))
    x = np.exp(x) if covariates == "lognormal" else x
    given: dict[str, Any] = {"covariates": (x - x.mean(0)) / x.std(0), "means": np.zeros(arms)}
    return {
        name: jt.dgps.FromFunction(outcome, arms=arms, parameters={"kind": float(kind)}, **given)
        for kind, name in enumerate(KINDS)
    }


def levels(designs: dict[str, Any], arms: int, units: int) -> None:
    """A row for each design and distribution of the covariates: arm 1 against arm 0."""
    contrast = np.eye(arms)[1] - np.eye(arms)[0]
    for covariates in ("normal", "lognormal"):
        dgps = processes(arms, covariates)
        results = jt.simulate(
            KEY, dgps, designs, contrast, units=units, replications=REPLICATIONS
        ).diagnose()
        for name in designs:
            row = [results[kind, name] for kind in KINDS]
            sizes = (f"{100 * each.rejection_rate.value[0]:.1f}" for each in row)
            failures = max(float(np.max(each.failures.value)) for each in row)
            print_row(name, arms, units, covariates, *sizes, f"{100 * failures:.1f}")
    jax.clear_caches()


def leaning(x: jax.Array) -> jax.Array:
    """Shares that follow the first covariate."""
    return jnp.exp(jnp.array([-0.7, 0.7]) * jnp.clip(x[0], -3, 3))


def unequal_noise(x: jax.Array, arm: jax.Array, noise: jax.Array, slope: jax.Array) -> jax.Array:
    """The treated are noisy where the controls are quiet."""
    return slope * x[:, 0] + jnp.exp(0.7 * (2 * arm - 1) * x[:, 0]) * noise


def shares() -> None:
    """Fitted shares in blocks of 8, against matched pairs."""
    dgps = {
        slope: jt.dgps.FromFunction(
            unequal_noise, arms=2, parameters={"slope": slope}, means=[0, 0]
        )
        for slope in (0.0, 1.0)
    }
    fitted = jt.tuning.fit_shares(jax.random.key(1), dgps[0], [-1, 1])
    designs = {"equal": jt.designs.MatchedTuples(2), "varying": jt.designs.VaryingShares(fitted)}
    print_header("Units", "Slope", "MSE over pairs'", "Bias in its Monte Carlo errors", "Size (%)")
    for units, slope in itertools.product((48, 200, 1000), dgps):
        studies = jt.simulate(KEY, dgps[slope], designs, [-1, 1], units=units, replications=20_000)
        result = studies.diagnose(baseline="equal")["varying"]
        print_row(
            units,
            f"{slope:g}",
            "{:.3f} ({:.3f})".format(*np.ravel(result.mse_ratio)),
            f"{(result.bias.value / result.bias.mc_se)[0]:.1f}",
            f"{100 * result.rejection_rate.value[0]:.1f}",
        )


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["shares", "rivals", "varying"])
    parts = parser.parse_args().parts
    if "shares" in parts:
        shares()
    print_header("Design", "Arms", "Units", "Covariates", *KINDS, "Failed")
    for arms, units in SHAPES * ("rivals" in parts):
        walk, minimization = jt.designs.GramSchmidtWalk(arms), jt.designs.Minimization(arms)
        levels({"Walk": walk, "Minimization": minimization}, arms, units)
    for units in (16, 40, 200) * ("varying" in parts):
        levels({"Varying shares": jt.designs.VaryingShares(leaning)}, 2, units)


if __name__ == "__main__":
    main()
