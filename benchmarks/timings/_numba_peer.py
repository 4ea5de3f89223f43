"""What an expert would write in Numba instead of using jaxtuples: the fastest peer on a CPU.

The work is that of `yardstick.matched_tuples_study`, on every core.
"""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from scipy import special

from benchmarks.timings.yardstick import CONTRASTS, SLOPES

TUPLES, AUTO, ADJUSTED = range(3)


@numba.njit(inline="always", fastmath=True)
def _tuples(y: np.ndarray, contrast: np.ndarray, gaps: np.ndarray) -> tuple[float, float]:
    blocks, total, squares, noise = len(y), 0.0, 0.0, 0.0
    for block in range(blocks):
        value = 0.0
        for arm in range(4):
            value += contrast[arm] * y[block, arm]
        total += value
        squares += value * value
    for arm in range(4):
        noise += gaps[arm] * contrast[arm] ** 2
    mean = total / blocks
    return mean, np.sqrt(((squares / blocks - mean**2) / 4 + 0.75 * noise) / blocks)


@numba.njit(inline="always", fastmath=True)
def _gaps(y: np.ndarray, gaps: np.ndarray) -> float:
    """Fills in each arm's noise, and gives the F statistic for neighbours that differ in level."""
    gaps[:], levels = 0, 0.0
    for pair in range(len(y) // 2):
        level = 0.0
        for arm in range(4):
            gap = y[2 * pair, arm] - y[2 * pair + 1, arm]
            gaps[arm] += gap * gap
            level += gap
        levels += level * level / 4
    ratio = 3 * levels / (gaps.sum() - levels)
    gaps /= len(y)
    return ratio


@numba.njit(inline="always", fastmath=True)
def _contrast_pairs(y: np.ndarray, contrast: np.ndarray, mean: float) -> float:
    pairs, within, between = len(y) // 2, 0.0, 0.0
    for pair in range(pairs):
        first, second = (contrast * y[2 * pair]).sum(), (contrast * y[2 * pair + 1]).sum()
        within += (first - second) ** 2 / (2 * pairs)
        between += ((first + second) / 2 - mean) ** 2 / (pairs - 1)
    return np.sqrt((0.875 * within + between / 4) / len(y))


@numba.njit(inline="always", fastmath=True)
def _adjust(y: np.ndarray, x: np.ndarray, contrast: np.ndarray, out: np.ndarray) -> None:
    sx = sy = sxx = sxy = 0.0
    for block in range(len(y)):
        dx = dy = 0.0
        for arm in range(4):
            dx += contrast[arm] * x[block, arm]
            dy += contrast[arm] * y[block, arm]
        sx, sy, sxx, sxy = sx + dx, sy + dy, sxx + dx * dx, sxy + dx * dy
    slope = (sxy - sx * sy / len(y)) / (sxx - sx * sx / len(y))
    for block in range(len(y)):
        for arm in range(4):
            out[block, arm] = y[block, arm] - slope * x[block, arm]


@numba.njit(nogil=True, fastmath=True)
def _study(rng: np.random.Generator, units: int, kind: int, limit: float, out: np.ndarray) -> None:
    x, noise, gaps = np.empty(units), np.empty(units), np.empty(4)
    y, placed, residuals = np.empty((3, units // 4, 4))
    bucket, members = np.empty(units, np.int32), np.empty(units, np.int32)
    buckets = 4 * units
    starts = np.empty(buckets + 1, np.int32)
    for r in range(len(out)):
        for unit in range(units):
            x[unit], noise[unit] = rng.standard_normal(), rng.standard_normal()
        low, scale = x.min(), (buckets - 1) / (x.max() - x.min())
        starts[:] = 0
        for unit in range(units):
            bucket[unit] = int((x[unit] - low) * scale)
            starts[bucket[unit] + 1] += 1
        for b in range(buckets):
            starts[b + 1] += starts[b]
        for unit in range(units):
            members[starts[bucket[unit]]] = unit
            starts[bucket[unit]] += 1
        for i in range(1, units):
            unit, j = members[i], i
            while j and x[members[j - 1]] > x[unit]:
                members[j] = members[j - 1]
                j -= 1
            members[j] = unit
        for block in range(units // 4):
            draw = int(rng.random() * 24)
            for arm in range(4):
                pick = 4 * block + arm + draw % (4 - arm)
                draw //= 4 - arm
                unit, members[pick] = members[pick], members[4 * block + arm]
                placed[block, arm] = x[unit]
                y[block, arm] = SLOPES[arm] * x[unit] + (x[unit] ** 2 - 1) / 3 + noise[unit]
        is_unordered = _gaps(y, gaps) > limit and kind == AUTO
        for row in range(len(CONTRASTS)):
            if kind == ADJUSTED:
                _adjust(y, placed, CONTRASTS[row], residuals)
                _gaps(residuals, gaps)
            mean, error = _tuples(residuals if kind == ADJUSTED else y, CONTRASTS[row], gaps)
            out[r, 0, row] = mean
            out[r, 1, row] = _contrast_pairs(y, CONTRASTS[row], mean) if is_unordered else error


def tuned_study(replications: int, units: int = 1000, kind: int = TUPLES) -> np.ndarray:
    """A ziggurat, a bucket sort, no allocation in the loop, and a thread for each core."""
    out, cores = np.empty((replications, 2, len(CONTRASTS))), numba.get_num_threads()
    limit = max(special.fdtri(units // 8, 3 * units // 8, 0.99), 3)

    def run(rng: np.random.Generator, part: np.ndarray) -> None:
        _study(rng, units, kind, limit, part)

    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(run, np.random.default_rng(0).spawn(cores), np.array_split(out, cores)))
    return out
