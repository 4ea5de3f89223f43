"""Model 3 under matched tuples: jaxtuples beside NumPy, the obvious JAX and the random draws."""

import argparse
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

import jaxtuples as jt
from benchmarks._timing import print_header, print_row, race
from benchmarks.timings import yardstick
from jaxtuples._kernels.normal import normal

REPLICATIONS = 4096


def ours(units: int) -> jt.simulation.Study:
    """The public entry point, with the default key."""
    return jt.simulate(
        jax.random.key(0),
        jt.dgps.TwoFactor(model=3),
        jt.designs.MatchedTuples(arms=4),
        yardstick.CONTRASTS,
        units=units,
        replications=REPLICATIONS,
    )


@functools.partial(jax.jit, static_argnums=1)
def obvious(key: jax.Array, units: int) -> tuple[jax.Array, jax.Array]:
    """The yardstick, line for line, under vmap."""
    contrasts = jnp.asarray(yardstick.CONTRASTS)

    def replicate(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        draw_key, shuffle_key = jax.random.split(key)
        x, noise = jax.random.normal(draw_key, (2, units))
        members = jnp.argsort(x).reshape(-1, 4)
        members = jax.random.permutation(shuffle_key, members, axis=1, independent=True)
        x = x[members]
        y = yardstick.SLOPES * x + (x * x - 1) / 3 + noise[members]
        per_block = y @ contrasts.T
        gaps = ((y[::2] - y[1::2]) ** 2).mean(0) / 2
        variance = per_block.var(0) / 4 + 0.75 * contrasts**2 @ gaps
        return per_block.mean(0), jnp.sqrt(variance / len(y))

    return jax.lax.map(replicate, jax.random.split(key, REPLICATIONS), batch_size=128)


@functools.partial(jax.jit, static_argnums=(1, 2))
def draws_alone(key: jax.Array, units: int, sampler: Callable[..., jax.Array]) -> jax.Array:
    """Two normals for each unit, summed so that they must be computed."""
    keys = jax.random.split(key, REPLICATIONS)
    return jax.lax.map(lambda key: sampler(key, (2, units)).sum(), keys, batch_size=64)


def main() -> None:
    """Print microseconds for one replication, and seconds to compile."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("units", type=int, nargs="*", default=[200, 520, 1000, 4000])
    sizes = parser.parse_args().units
    print_header(
        "Units",
        "jaxtuples (us)",
        "NumPy (us)",
        "Obvious JAX (us)",
        "`jax.random.normal` alone (us)",
        "Our normals alone (us)",
        "Times NumPy's speed",
        "Compile (s)",
    )
    for units in sizes:
        times = race(
            {
                "ours": functools.partial(ours, units),
                "numpy": functools.partial(yardstick.matched_tuples_study, REPLICATIONS, units),
                "obvious": functools.partial(obvious, jax.random.key(0), units),
                "jax": functools.partial(draws_alone, jax.random.key(0), units, jax.random.normal),
                "draws": functools.partial(draws_alone, jax.random.key(0), units, normal),
            },
            rounds=3,
        )
        print_row(
            units,
            *(f"{timing.warm / REPLICATIONS * 1e6:.1f}" for timing in times.values()),
            f"{times['numpy'].warm / times['ours'].warm:.1f}",
            f"{times['ours'].compilation:.1f}",
        )


if __name__ == "__main__":
    main()
