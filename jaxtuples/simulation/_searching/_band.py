"""A confidence band for power between the simulated points, and where it meets the target.

Between two close points, the normal quantile of power is taken to be nearly a straight line in the
signal: the effect, or the root of the sample size. Between others, power is only taken to rise.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxtuples.simulation._searching._point import Point

CLOSE = 1.27  # The greatest ratio of the signals of two close points.
_MISSED = 0.04  # Under 5%, since a search looks at the band many times before it stops.
_STRICTER = 1  # In standard errors.
_FEWEST, _STEEPEST, _FLATTEST = 5, 1.5, 3
_BETWEEN = np.linspace(0, 1, 513)[1:-1, None]


class Crossing(NamedTuple):
    """Signals at which the weakest contrast's power may, seems to, and surely does meet the target.

    `low` is 0 where it may do so before the first point, and any is infinite after the last.
    """

    low: float
    value: float
    high: float


class Band:
    """For `points` in rising order, with their `signals`. Power is held as its normal quantile."""

    def __init__(self, points: Sequence[Point], signals: Sequence[float], power: float):
        from scipy.special import ndtri  # Slow to import.

        self._signals, self._target = signals, ndtri(power)
        hits = np.array([point.rejections for point in points])
        counts = np.array([[point.count] for point in points])
        # Any one contrast can put the low end too high, so they share that end's chance to miss.
        self._sides = np.array([-ndtri(_MISSED / 2 / hits.shape[1]), 0, ndtri(_MISSED / 2)])
        share, sides = (hits + 0.25) / (counts + 0.5), self._sides[:, None, None]
        # A point is judged each time that it grows, and for good, so its own bounds are stricter.
        bounds = _wilson(hits, counts, sides + np.sign(sides) * _STRICTER)
        self._bounds = ndtri(bounds.clip(1e-12, 1 - 1e-12))
        self._centre = ndtri(share)
        self._variance = share * (1 - share) / counts * 2 * np.pi * np.exp(self._centre**2)
        self._is_normal = np.minimum(hits, counts - hits) >= _FEWEST

    def crossing(self) -> Crossing:
        """Where the band's upper edge, its middle and its lower edge meet the target."""
        signals, band = [np.array(self._signals[:1])], [self._bounds[:, :1]]
        for left, (start, stop) in enumerate(itertools.pairwise(self._signals)):
            signals += [start + _BETWEEN[:, 0] * (stop - start), np.array([stop])]
            band += [self._between(left), self._bounds[:, left + 1 : left + 2]]
        signal = np.r_[np.concatenate(signals), np.inf]
        may, seems, does = np.concatenate(band, 1).min(-1) >= self._target
        short = np.flatnonzero(~may)
        after = short[-1] + 1 if len(short) else 0
        value, high = (signal[after:][np.r_[met[after:], True].argmax()] for met in (seems, does))
        return Crossing(signal[after] if after else 0, value, high)

    def is_line(self, left: int) -> bool:
        """Whether the line serves from this point to the next, for each contrast that matters."""
        return bool((self._is_line(left) | (self._bounds[2, left] >= self._target)).all())

    def is_noisy(self, left: int) -> bool:
        """Whether noise widens the band there more than bending does."""
        weakest = self._centre[left : left + 2].sum(0).argmin()
        return bool(
            self._variance[left : left + 2, weakest].sum() ** 0.5 > self._bend(left)[weakest] / 4
        )

    def is_decided(self, index: int) -> bool:
        """Whether this point is surely on one side of the target."""
        upper, _, lower = self._bounds[:, index].min(-1)
        return bool(upper < self._target or lower >= self._target)

    def _is_line(self, left: int) -> Bool[np.ndarray, " contrasts"]:
        is_close = self._signals[left + 1] <= CLOSE * self._signals[left]
        rise = self._centre[left + 1] - self._centre[left]
        return is_close & self._is_normal[left : left + 2].all(0) & (abs(rise) <= _STEEPEST)

    def _bend(self, left: int) -> Float[np.ndarray, " contrasts"]:
        """Four times the allowance midway: what a line in the signal's logarithm would need.

        Power that rises more slowly than a z test's is levelling off, and bends more.
        """
        start, stop = self._signals[left : left + 2]
        width = (stop - start) / (stop + start)
        rise = abs(self._centre[left + 1] - self._centre[left])
        usual = 2 * width * max(self._target + 2, 1)
        return width * np.maximum(rise, usual**2 / np.maximum(rise, usual / _FLATTEST))

    def _between(self, left: int) -> Float[np.ndarray, "3 steps contrasts"]:
        t, (first, second) = _BETWEEN, self._centre[left : left + 2]
        line = first + t * (second - first)
        error = np.sqrt((1 - t) ** 2 * self._variance[left] + t**2 * self._variance[left + 1])
        bend, sides = self._bend(left) * t * (1 - t), self._sides[:, None, None]
        rising = np.broadcast_arrays(self._bounds[0, left + 1], line, self._bounds[2, left])
        return np.where(self._is_line(left), line + sides * error + np.sign(sides) * bend, rising)


def _wilson(hits: np.ndarray, counts: np.ndarray, z: np.ndarray) -> np.ndarray:
    spread = np.sqrt(hits * (counts - hits) / counts + z**2 / 4)
    return (hits + z**2 / 2 + z * spread) / (counts + z**2)
