"""Each matcher's cost and time, beside exact pairing by rustworkx."""

import argparse
import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import rustworkx
from scipy.spatial import KDTree

import jaxtuples as jt
from benchmarks._inputs import school_columns
from benchmarks._timing import Timing, in_fresh_process, print_header, print_row, race, seconds
from jaxtuples._compiling import HOT, jit_with
from jaxtuples.matching import Matcher, Matching
from jaxtuples.paper import schools

UNITS, SAMPLES = 1280, 8


def whitened(x: np.ndarray) -> np.ndarray:
    """Coordinates in which Mahalanobis distance is Euclidean."""
    return np.linalg.qr(x - x.mean(0))[0] * len(x) ** 0.5


def variance(x: np.ndarray, blocks: jax.Array | np.ndarray) -> float:
    """Within-block variance; for pairs, a quarter of the mean squared distance."""
    return float(whitened(x)[np.asarray(blocks)].var(1).sum(1).mean())


def peer(x: np.ndarray) -> np.ndarray:
    """The best pairing on a graph of each point's 16 nearest neighbours."""
    distance, neighbour = KDTree(x).query(x, 17)
    weights = np.rint((1 - distance**2 / distance.max() ** 2) * 2**40).astype(int) + 1
    graph = rustworkx.PyGraph(multigraph=False)
    graph.add_nodes_from(range(len(x)))
    edges = zip(np.arange(len(x)).repeat(17), neighbour.flat, weights.flat, strict=True)
    graph.add_edges_from([(int(a), int(b), int(weight)) for a, b, weight in edges if a != b])
    return np.array(list(rustworkx.max_weight_matching(graph, True, weight_fn=int)))


def peer_in_order(x: np.ndarray) -> np.ndarray:
    """The peer doing all that `blocks` does: it pairs the pairs too, for the matched order."""
    pairs = peer(x)
    return pairs[peer(x[pairs].mean(1)).ravel()]


def speed(table: np.ndarray) -> None:
    """Pairs, in matched order, of resampled schools with nine covariates."""
    samples = table[np.random.default_rng(0).integers(len(table), size=(SAMPLES, UNITS))]
    jobs: dict[str, Callable[[], Any]] = {
        "rustworkx, pairs only": lambda: [peer(whitened(x)) for x in samples],
        "rustworkx, in matched order": lambda: [peer_in_order(whitened(x)) for x in samples],
    }
    for method in ("quick", "pairing", "refined", "split"):
        match = jax.vmap(functools.partial(jt.matching.blocks, size=2, method=method))
        jobs[method] = functools.partial(jit_with(HOT)(match), samples)
    line = jax.jit(jax.vmap(functools.partial(jt.matching.blocks, size=2)))
    jobs["sort, first covariate"] = functools.partial(line, samples[:, :, 0])
    times = race(jobs, rounds=3)
    costs = {name: np.mean(list(map(variance, samples, job()))) for name, job in jobs.items()}
    print_header("Matcher", "Cost over the peer's", "ms a sample", "Times as fast", "Compile (s)")
    base = next(iter(jobs))
    for name, (warm, compilation) in times.items():
        print_row(
            name,
            f"{costs[name] / costs[base]:.3f}",
            f"{warm / SAMPLES * 1e3:.1f}",
            f"{times[base].warm / warm:.1f}",
            f"{compilation:.1f}",
        )


def in_simulations(table: np.ndarray) -> None:
    """Whole replications of 1,280 resampled schools, with a launch on each core."""
    dgp = jt.dgps.FromFunction(lambda x, arm, noise: noise, arms=2, covariates=table, means=[0, 0])
    run = functools.partial(jt.simulate, jax.random.key(0), dgp, units=UNITS, replications=128)
    jobs = {
        method: functools.partial(run, jt.designs.MatchedTuples(2, method=method), [-1, 1])
        for method in ("quick", "pairing")
    }
    times = race(jobs, rounds=3)
    print_header("Matcher", "ms a replication", "Times as fast", "Compile (s)")
    for name, (warm, compilation) in times.items():
        speed = times["pairing"].warm / warm
        print_row(name, f"{warm / 128 * 1e3:.1f}", f"{speed:.1f}", f"{compilation:.1f}")


def quality(table: np.ndarray) -> None:
    """Pairs against the dense optimum, on three samples of 400 units of each kind."""
    rng, units = np.random.default_rng(0), 400
    kinds = {
        "Normal, 2 covariates": lambda: rng.normal(size=(units, 2)),
        "Uniform, 2": lambda: rng.uniform(size=(units, 2)),
        "Normal, 9": lambda: rng.normal(size=(units, 9)),
        "Lognormal, 4": lambda: rng.lognormal(size=(units, 4)),
        "20 clusters, 4": lambda: (
            rng.normal(size=(units, 4))
            + 10 * rng.normal(size=(20, 4))[rng.integers(20, size=units)]
        ),
        "Three values each, 4": lambda: rng.integers(3, size=(units, 4)) * 1.0,
        "Resampled schools, 9": lambda: table[rng.integers(len(table), size=units)],
    }
    print_header("Data", "Mean excess of `quick`", "Worst", "Of `pairing`", "Worst")
    for name, draw in kinds.items():
        methods = "exact", "quick", "pairing"
        exact, *others = np.transpose(
            [
                [variance(x, jt.matching.blocks(x, 2, method=method)) for method in methods]
                for x in (draw() for _ in range(3))
            ]
        )
        excess = np.array(others) / exact - 1
        print_row(name, *(f"{value:.1%}" for row in excess for value in (row.mean(), row.max())))


def large_blocks(table: np.ndarray) -> None:
    """Within-block variance relative to exact recursive pairing, on the first 1,280 schools."""
    methods = "exact", "quick", "polished", "pairing", "refined", "split"
    print_header("Covariates", "Block size", *methods[1:], "`exact` takes (s)")
    for covariates in (4, 9):
        x = table[:UNITS, :covariates]
        matchings = [Matching(Matcher(m, None, None, None, 1), jax.numpy.array(x)) for m in methods]
        slowest = seconds(functools.partial(matchings[0].blocks, 64))
        for size in (32, 64):
            exact, *others = (variance(x, matching.blocks(size)) for matching in matchings)
            print_row(
                covariates, size, *(f"{cost / exact:.3f}" for cost in others), f"{slowest:.0f}"
            )


def large_samples() -> None:
    """Pairs of 5,000 normal units, against the peer's."""
    print_header("Covariates", "Excess of `quick`", "Of `split`")
    for covariates in (2, 5, 9):
        x = np.random.default_rng(covariates).normal(size=(5000, covariates))
        best = variance(x, peer(whitened(x)))
        costs = (variance(x, jt.matching.blocks(x, 2, method=m)) for m in ("quick", "split"))
        print_row(covariates, *(f"{cost / best - 1:.1%}" for cost in costs))


def tree(table: np.ndarray) -> None:
    """Every block size from 2 to 128, from one program."""
    sizes = [2**level for level in range(1, 8)]
    samples = table[np.random.default_rng(0).integers(len(table), size=(SAMPLES, UNITS))]

    def job(method: str) -> Callable[[], object]:
        matcher = Matcher(method, None, None, None, 1)
        match = jax.vmap(lambda x: list(map(Matching(matcher, x, sizes).blocks, sizes)))
        return functools.partial(jit_with(HOT)(match), samples)

    print_header("Matcher", "ms a tree", "Compile (s)")
    for name, timing in race({m: job(m) for m in ("quick", "pairing")}, rounds=3).items():
        print_row(name, f"{timing.warm / SAMPLES * 1e3:.1f}", f"{timing.compilation:.1f}")


def scale(units: int) -> Timing:
    """Blocks of 4 on 5 covariates."""
    x = jax.random.normal(jax.random.key(0), (units, 5))
    job = jax.jit(functools.partial(jt.matching.blocks, size=4, method="quick"))
    programs = []
    compilation = seconds(lambda: programs.append(job.lower(x).compile()))
    return Timing(seconds(lambda: programs[0](x)), compilation)


def strips_speed() -> None:
    """Whole replications of 1,000 normal units, whose covariates explain half of the variance."""
    from benchmarks.timings._strips_peer import strips_study

    def outcome(x: jax.Array, arm: jax.Array, noise: jax.Array) -> jax.Array:
        return x.sum(1) / x.shape[1] ** 0.5 + noise

    counts = {"`quick`": 256, "`strips`": 8192, "Numba": 8192}
    print_header(
        "Covariates", "Arms", "Matcher", "us a replication", "Times as fast", "Compile (s)"
    )
    for covariates, arms in itertools.product((2, 3), (2, 4)):
        dgp = jt.dgps.FromFunction(outcome, arms=arms, covariates=covariates, means=[0] * arms)
        jobs: dict[str, Callable[[], Any]] = {
            name: functools.partial(
                jt.simulate,
                jax.random.key(0),
                dgp,
                jt.designs.MatchedTuples(arms, method=name.strip("`")),
                [-1, 1, 0, 0][:arms],
                units=1000,
                replications=counts[name],
            )
            for name in ("`quick`", "`strips`")
        }
        jobs["Numba"] = functools.partial(strips_study, counts["Numba"], 1000, covariates, arms)
        times = race(jobs, rounds=5)
        each = {name: timing.warm / counts[name] * 1e6 for name, timing in times.items()}
        for name, timing in times.items():
            speed, wait = each["`quick`"] / each[name], timing.compilation
            print_row(covariates, arms, name, f"{each[name]:.0f}", f"{speed:.0f}", f"{wait:.1f}")


def strips_quality() -> None:
    """The MSE of `strips` over that of `quick`, on 20 samples of 1,000 units of each kind.

    For an outcome that is linear in the covariates, in a direction taken at random, the MSE is
    proportional to the noise plus the variance within blocks. So no assignment need be drawn.
    """
    rng, units = np.random.default_rng(0), 1000
    kinds = {
        "2 normal": lambda: rng.normal(size=(units, 2)),
        "3 normal": lambda: rng.normal(size=(units, 3)),
        "5 normal": lambda: rng.normal(size=(units, 5)),
        "3 uniform": lambda: rng.uniform(size=(units, 3)),
        "2 normal, 1 binary": lambda: np.c_[rng.normal(size=(units, 2)), rng.random(units) < 0.5],
        "2 lognormal": lambda: rng.lognormal(size=(units, 2)),
        "3 lognormal": lambda: rng.lognormal(size=(units, 3)),
    }

    def unmatched(x: np.ndarray, size: int, method: str) -> float:
        found = jt.matching.blocks(x, size, method=method)
        return variance(x, found) * size / (size - 1) / x.shape[1]

    print_header("Covariates", "Pairs, half", "Fours, half", "Pairs, 80%", "Fours, 80%")
    for name, draw in kinds.items():
        samples = [draw() for _ in range(20)]
        strips, quick = (
            np.mean([[unmatched(x, size, method) for size in (2, 4)] for x in samples], 0)
            for method in ("strips", "quick")
        )
        ratios = [(1 + signal * strips) / (1 + signal * quick) for signal in (1, 4)]
        print_row(name, *(f"{ratio:.3f}" for ratio in np.ravel(ratios)))


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the New York schools file")
    parser.add_argument("--strips", action="store_true", help="only the tables of method='strips'")
    options = parser.parse_args()
    strips_speed()
    strips_quality()
    if options.strips:
        return
    table, _ = schools(school_columns(options.data))
    speed(table)
    in_simulations(table)
    tree(table)
    quality(table)
    large_blocks(table)
    large_samples()
    print_header("Units", "`quick` (s)", "Compile (s)", "Peak memory (GB)")
    for units in (100_000, 1_000_000):
        timing, memory = in_fresh_process(scale, units)
        print_row(f"{units:,}", f"{timing.warm:.1f}", f"{timing.compilation:.1f}", f"{memory:.2f}")


if __name__ == "__main__":
    main()
