"""How often `analyze` itself rejects a truth at 5%, with options that `levels.py` leaves out."""

import contextlib
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

import jaxtuples.numpy as jtn
from benchmarks._timing import print_header, print_row

BLOCKS, REPLICATIONS = (6, 20, 100), 2000
Trial = Callable[[np.random.Generator, int], float]


def triples(rng: np.random.Generator, blocks: int) -> dict[str, Any]:
    """Matched blocks with skewed noise, where both treatments have an effect of 1."""
    arm, block = np.arange(3 * blocks) % 3, np.arange(3 * blocks) // 3 + 1
    y = np.sort(rng.normal(size=blocks))[block - 1] + rng.exponential(size=len(arm)) + (arm > 0)
    return {"y": y, "arm": arm, "block": block, "null": 1}


def unordered(rng: np.random.Generator, blocks: int) -> float:
    """Blocks that differ much, numbered at random."""
    data = triples(rng, blocks)
    data["y"] += 3 * rng.normal(size=blocks).repeat(3)
    return jtn.analyze(**data).p_value[0]


def weighted(rng: np.random.Generator, blocks: int) -> float:
    """Sampling weights that go with the outcome."""
    data, weights = triples(rng, blocks), rng.lognormal(0, 0.7, 3 * blocks)
    data["y"] += np.log(weights)
    return jtn.analyze(**data, weights=weights).p_value[0]


def leftovers(rng: np.random.Generator, blocks: int) -> float:
    """Two units left over."""
    data, arm = triples(rng, blocks), rng.permutation(3)[:2]
    y = rng.normal(size=2) + rng.exponential(size=2) + (arm > 0)
    for name, extra in {"y": y, "arm": arm, "block": [-1, -1]}.items():
        data[name] = np.r_[data[name], extra]
    return jtn.analyze(**data, leftovers="include").p_value[0]


def corrected(multiplicity: Any) -> Trial:
    """Any false rejection among two effects."""
    return lambda rng, blocks: np.min(
        jtn.analyze(**triples(rng, blocks), multiplicity=multiplicity).p_adjusted
    )


def randomized(joint: bool) -> Trial:
    """A randomization test, of one effect or of both."""

    def trial(rng: np.random.Generator, blocks: int) -> float:
        seed = int(rng.integers(2**32))
        fit: Any = jtn.analyze(**triples(rng, blocks), joint=joint, draws=39, seed=seed)
        return fit.joint[0].p_randomization if joint else fit.p_randomization[0]

    return trial


def confounded(rng: np.random.Generator, blocks: int) -> float:
    """A joint randomization test of the main effects of a 2**3 in blocks of 4."""
    arm, block = np.tile([0, 3, 5, 6, 1, 2, 4, 7], blocks // 2), np.arange(4 * blocks) // 4
    y = rng.normal(size=blocks)[block] + rng.exponential(size=len(arm))
    factors, seed = {str(k): arm >> k & 1 for k in range(3)}, int(rng.integers(2**32))
    fit: Any = jtn.analyze(y, factors, block, order=1, joint=True, draws=39, seed=seed)
    return fit.joint[0].p_randomization


def take_up(gain: float) -> Trial:
    """The offer raises take-up by `gain`, and take-up goes closely with the noise."""

    def trial(rng: np.random.Generator, blocks: int) -> float:
        data, noise = triples(rng, blocks), rng.normal(size=3 * blocks)
        received = special.ndtr(noise) > 1 - (1 - gain) / 2 - gain * (data["arm"] > 0)
        data["y"] = data["y"] / 4 - (data["arm"] > 0) / 4 + 2 * noise + received
        return jtn.analyze(**data, received=received).p_value[0]

    return trial


def waves(rng: np.random.Generator, blocks: int) -> float:
    """Two waves that `design` assigns with one seed. The second's outcomes are far higher."""
    x, seed = rng.normal(size=(2, 3 * blocks // 2)), int(rng.integers(2**32))
    first = jtn.design(x[0], 3, seed=seed)
    y = x + np.array([[0], [3]]) + rng.exponential(size=x.shape)
    return jtn.design(x[1], seed=seed, after=first).analyze(y.ravel()).p_value[0]


def jointly(outcome: Callable[[np.ndarray], np.ndarray] = np.asarray, **estimand: Any) -> Trial:
    """A joint test of two effects that are not differences in means."""

    def trial(rng: np.random.Generator, blocks: int) -> float:
        data = triples(rng, blocks)
        y = outcome(data["y"] - (data["arm"] > 0) + 4)
        fit: Any = jtn.analyze(y, data["arm"], data["block"], joint=True, **estimand)
        if fit.joint[0].p_value is None:
            raise ValueError("There is no joint test.")
        return fit.joint[0].p_value

    return trial


TRIALS = {
    "Blocks in no order": unordered,
    "`weights`": weighted,
    "`leftovers`": leftovers,
    "`holm`": corrected("holm"),
    "`max_t`": corrected("max_t"),
    "`draws`": randomized(False),
    "`draws`, joint": randomized(True),
    "`draws`, joint, confounded blocks": confounded,
    **{f"`received`, take-up {gain:.0%}": take_up(gain) for gain in (0.1, 0.3, 0.5, 0.6)},
    "Two waves": waves,
    "Ratios, joint": jointly(scale="ratio"),
    "Odds ratios, joint": jointly(lambda y: y > 5, scale="odds_ratio"),
    "Medians, joint": jointly(quantile=0.5),
}


def size(trial: Trial, blocks: int) -> str:
    """In percent of the experiments that are answered."""
    rng, p_values = np.random.default_rng(0), []
    for _ in range(REPLICATIONS):
        with contextlib.suppress(ValueError):  # No compliers at all, or no events.
            p_values.append(trial(rng, blocks))
    return f"{100 * np.mean(np.less_equal(p_values, 0.05)):.1f}"


def main() -> None:
    """Print a row for each option, or for those that the arguments name."""
    warnings.simplefilter("ignore", jtn.DataWarning)
    print_header("Option", *(f"{blocks} blocks" for blocks in BLOCKS))
    for name, trial in TRIALS.items():
        if all(word in name for word in sys.argv[1:]):
            print_row(name, *(size(trial, blocks) for blocks in BLOCKS))


if __name__ == "__main__":
    main()
