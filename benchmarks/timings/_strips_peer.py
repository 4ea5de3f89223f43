"""Whole replications matched by strips, in hand-tuned Numba on every core.

It does less than `method="strips"`: the strips are equal, and the axes are taken as they come.
"""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np


@numba.njit(inline="always", fastmath=True)
def _whiten(x: np.ndarray) -> None:
    """Gram-Schmidt on the rows. Their scale does not matter to a sort."""
    for row in range(len(x)):
        x[row] -= x[row].mean()
        for earlier in range(row):
            slope = np.dot(x[row], x[earlier]) / np.dot(x[earlier], x[earlier])
            for unit in range(x.shape[1]):
                x[row, unit] -= slope * x[earlier, unit]


@numba.njit(inline="always", fastmath=True)
def _sort(values: np.ndarray, order: np.ndarray, bucket: np.ndarray, starts: np.ndarray) -> None:
    """A bucket sort, finished by insertion."""
    low = values.min()
    scale = (len(starts) - 2) / (values.max() - low)
    starts[:] = 0
    for unit in range(len(values)):
        bucket[unit] = int((values[unit] - low) * scale)
        starts[bucket[unit] + 1] += 1
    for number in range(len(starts) - 1):
        starts[number + 1] += starts[number]
    for unit in range(len(values)):
        order[starts[bucket[unit]]] = unit
        starts[bucket[unit]] += 1
    for i in range(1, len(values)):
        unit, j = order[i], i
        while j and values[order[j - 1]] > values[unit]:
            order[j] = order[j - 1]
            j -= 1
        order[j] = unit


@numba.njit(inline="always")
def _deal(order: np.ndarray, edges: np.ndarray, members: np.ndarray, work: np.ndarray) -> None:
    """Refill each strip of `members` in this order, every other one from its far end."""
    strip_of, place = work[0], work[1]
    for strip in range(len(edges) - 1):
        for position in range(edges[strip], edges[strip + 1]):
            strip_of[members[position]] = strip
        place[strip] = edges[strip + 1] - 1 if strip & 1 else edges[strip]
    for unit in order:
        strip = strip_of[unit]
        members[place[strip]] = unit
        place[strip] += 1 - 2 * (strip & 1)


@numba.njit(inline="always", fastmath=True)
def _estimate(y: np.ndarray) -> tuple[float, float]:
    """Arm 1 less arm 0, and the paper's standard error."""
    blocks, arms = y.shape
    total = squares = noise = 0.0
    for block in range(blocks):
        total += y[block, 1] - y[block, 0]
        squares += (y[block, 1] - y[block, 0]) ** 2
    for block in range(0, blocks - 1, 2):
        noise += (y[block, 0] - y[block + 1, 0]) ** 2 + (y[block, 1] - y[block + 1, 1]) ** 2
    mean = total / blocks
    variance = (squares / blocks - mean**2) / arms + (1 - 1 / arms) * noise / blocks
    return mean, np.sqrt(variance / blocks)


@numba.njit(nogil=True, fastmath=True)
def _study(rng: np.random.Generator, edges: tuple, arms: int, out: np.ndarray) -> None:
    units, covariates = edges[0][-1], len(edges)
    x, outcome, y = np.empty((covariates, units)), np.empty(units), np.empty((units // arms, arms))
    work, starts = np.empty((5, units), np.int32), np.empty(4 * units, np.int32)
    order, members, bucket = work[2], work[3], work[4]
    members[:], orders = np.arange(units), np.prod(np.arange(1, arms + 1))
    for replication in range(len(out)):
        for unit in range(units):
            total = 0.0
            for row in range(covariates):
                x[row, unit] = rng.standard_normal()
                total += x[row, unit]
            outcome[unit] = total / covariates**0.5 + rng.standard_normal()
        _whiten(x)
        for row in range(covariates):
            _sort(x[row], order, bucket, starts)
            _deal(order, edges[row], members, work)
        for block in range(len(y)):
            draw, first = int(rng.random() * orders), block * arms
            for arm in range(arms):
                pick = first + arm + draw % (arms - arm)
                draw //= arms - arm
                members[pick], members[first + arm] = members[first + arm], members[pick]
                y[block, arm] = outcome[members[first + arm]]
        out[replication, 0], out[replication, 1] = _estimate(y)


def strips_study(replications: int, units: int, covariates: int, arms: int) -> np.ndarray:
    """Estimates and standard errors, where normal covariates explain half of the variance."""
    blocks, out, cores = units // arms, np.empty((replications, 2)), numba.get_num_threads()
    cuts = round(blocks ** (1 / covariates))
    edges = tuple(
        np.arange(cuts**row + 1) * blocks // cuts**row * arms for row in range(covariates)
    )

    def run(rng: np.random.Generator, part: np.ndarray) -> None:
        _study(rng, edges, arms, part)

    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(run, np.random.default_rng(0).spawn(cores), np.array_split(out, cores)))
    return out
