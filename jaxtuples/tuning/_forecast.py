"""The power that designs would have at other sample sizes, forecast from a pilot.

Units are drawn from `FromPilot` and matched. The tests are those that `analyze` runs by default.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxtuples._compiling import HOT, ONCE, jit_with
from jaxtuples._kernels.distributions import known_critical_value, rejection_rate
from jaxtuples._kernels.linear import least_squares, matmul, standardize, whiten
from jaxtuples.dgps import FromPilot, Pilot, Source, event_scale, smoothed
from jaxtuples.matching import Matcher, Matching
from jaxtuples.theory import Reference, by_cells, by_contrast_pairs, by_tuples
from jaxtuples.tuning._uncertainty import variance_factors

DESIGNS = ("complete", "matched_tuples", "replicates", "tuned", "balanced")
_DRAWN, _MOST_SAMPLES = 2048, 16
_FEWEST_BLOCKS = 4
_SIGNIFICANT, _INFLATED = 0.01, 1.5  # When `Blocked` takes neighbours to differ.
_TRAINING, _MOST_ARMS_FITTED = 0.8, 7  # The share of the blocks that each fit sees.
_LEAST_SPREAD = 0.3  # A linear approximation would take that of a test statistic to zero.


class Forecast(NamedTuple):
    """For an `effect` in one arm against another. In NumPy, since searches ask it many times.

    `within` is the share of the signal's variance that each design leaves within blocks, and
    `across` what the paper's variance takes it to leave. `factors` take the pilot's variance to
    the lower and the upper end of its interval, and `factor` is the one in use.
    """

    pilot: Pilot
    effect: float
    arms: int
    grid: Float[np.ndarray, " sizes"]
    within: Float[np.ndarray, "designs sizes"]
    across: Float[np.ndarray, "designs sizes"]
    factors: Float[np.ndarray, "2 designs sizes"]
    factor: Float[np.ndarray, "designs sizes"]

    def power(self, units: Float[ArrayLike, " n"], alpha: float) -> Float[np.ndarray, "designs n"]:
        """Matching is taken to get no better beyond the grid."""
        units, arms = np.asarray(units, float), self.arms
        true, believed = (self._variance(left, units) for left in (self.within, self.across))
        blocks = units / arms
        true[4] *= _cost_of_fitting(len(self.pilot.weights), blocks, arms)

        def rate(design: int, variances: np.ndarray, reference: Reference) -> np.ndarray:
            error = np.sqrt(2 * true[design] / blocks)
            caution = np.sqrt(reference.bias * variances[design] / true[design])
            critical = known_critical_value(alpha, reference.df) * caution
            # Where the standard error rises with the estimate, their ratio varies less.
            spread = 1 - critical * self._skew / (2 * blocks**2 * error**3)
            spread = np.maximum(spread, _LEAST_SPREAD)
            return rejection_rate(
                self.effect / error / spread, critical / spread, reference.steadiness
            )

        def in_cells(design: int, cells: np.ndarray) -> np.ndarray:
            weights = self._arm_variances / self._arm_variances.sum()
            return rate(design, true, by_cells(units, cells, (blocks / cells)[:, None], weights))

        def matched(design: int) -> np.ndarray:
            switches = _looks_unordered(believed[design] / true[design], blocks, arms)
            papers = rate(design, believed, by_tuples(blocks, arms))
            return papers + switches * (rate(design, true, pairs) - papers)

        pairs = by_contrast_pairs(blocks, arms)
        complete, replicates = in_cells(0, np.ones_like(units)), in_cells(2, blocks / 2)
        return np.array([complete, matched(1), replicates, matched(3), rate(4, true, pairs)])

    def required_units(self, power: float, alpha: float) -> list[int]:
        """The fewest units, in four whole blocks or more, with which each design has this power."""
        steps = self.arms * np.array([1, 1, 2, 1, 1])
        low, high = _FEWEST_BLOCKS * self.arms // steps - 1, np.full_like(steps, 2**40)
        while (high - low > 1).any():
            middle = (low + high + 1) // 2
            enough = np.diag(self.power(middle * steps, alpha)) >= power
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return (high * steps).tolist()

    def power_interval(
        self, units: Float[ArrayLike, " n"], alpha: float
    ) -> Float[np.ndarray, "designs n 2"]:
        """The least and the most power that the pilot allows."""
        return np.sort(np.stack([end.power(units, alpha) for end in self._ends], -1))

    def required_units_interval(self, power: float, alpha: float) -> list[tuple[int, int]]:
        """The fewest and the most required units that the pilot allows, for each design."""
        low, high = (end.required_units(power, alpha) for end in self._ends)
        return list(zip(low, high, strict=True))

    @property
    def _ends(self) -> list["Forecast"]:
        return [self._replace(factor=factor) for factor in self.factors]

    @property
    def _arm_variances(self) -> Float[np.ndarray, "2"]:
        if self.pilot.ends is None:
            return np.full(2, self.pilot.variance)
        (low, high), effects = self.pilot.source.bounds, np.array([0, self.effect])
        return ((effects - low) * (high - effects)).clip(0)

    @property
    def _skew(self) -> float:
        """The third central moment in the arm with the higher mean, less that in the other."""
        if self.pilot.ends is None:
            return 0.0
        third = self._arm_variances * (self.pilot.source.bounds.sum() - [0, 2 * self.effect])
        return np.sign(self.effect) * (third[1] - third[0])

    def _variance(
        self, left: Float[np.ndarray, "designs sizes"], units: Float[np.ndarray, " n"]
    ) -> Float[np.ndarray, "designs n"]:
        """Of one outcome, on average over the two arms, where `left` of the signal's remains."""
        signal, own = self.pilot.source.signal.var(), self.pilot.variance
        scale = event_scale(self.effect, self.pilot.source.bounds)
        # Matching cannot remove what comes from the effect's varying between units.
        removable = signal * (1 + scale**2 - (1 - scale) ** 2 / self.arms) / 2
        variance = self._arm_variances.mean() - (1 - left) * removable
        # The pilot's error leaves alone what the effect adds to an event's variance.
        error = (self.factor - 1) * (own - (1 - left) * signal)
        table = np.maximum(variance + error, variance * np.minimum(self.factor, 1) ** 2)
        return np.array([np.interp(np.log(units), np.log(self.grid), row) for row in table])


def forecast(
    key: PRNGKeyArray,
    x: Float[ArrayLike, "units ..."],
    y: Float[ArrayLike, " units"],
    arms: int,
    effect: float,
) -> Forecast:
    """For an effect as `FromPilot` gives it."""
    source, pilot = FromPilot(x, y, effects=[0, effect]).source, smoothed(x, y)
    grid = _FEWEST_BLOCKS * arms * 2 ** np.arange(max((_DRAWN // (4 * arms)).bit_length(), 1))
    *drawn, signal = _draw(key, source, pilot.weights, int(grid[-1]))
    plain, tuned = (
        np.array([_unmatched(points, signal, np.int32(units), arms) for units in grid]).T
        for points in drawn
    )

    def by_neighbours(within: np.ndarray, doubled: np.ndarray) -> np.ndarray:
        across = ((2 * arms - 1) * doubled - (arms - 1) * within) / arms
        return within / arms + (1 - 1 / arms) * across

    everything = np.ones(len(grid))
    within = np.array([everything, plain[0], plain[1], tuned[0], plain[2]])
    across = np.array(
        [everything, by_neighbours(*plain[:2]), plain[1], by_neighbours(*tuned[:2]), plain[2]]
    )
    factors = variance_factors(pilot.fit, across)
    return Forecast(pilot, effect, arms, grid, within, across, factors, np.ones_like(within))


def _cost_of_fitting(covariates: int, blocks: np.ndarray, arms: int) -> np.ndarray:
    """Cross-fitting's errors of prediction, over the noise: for the slopes, and for each arm."""
    fitted = covariates + min(arms, _MOST_ARMS_FITTED) - 1
    return 1 + fitted / (_TRAINING * (blocks - 1) * (arms - 1))


def _looks_unordered(inflation: np.ndarray, blocks: np.ndarray, arms: int) -> np.ndarray:
    """The chance that `Blocked` turns to contrast pairs, where the paper's variance is inflated."""
    pairs = np.minimum(blocks / 2, 1e6)
    degrees = pairs, pairs * (arms - 1)
    bar = np.maximum(scipy.special.fdtri(*degrees, 1 - _SIGNIFICANT), 1 + (_INFLATED - 1) * arms)
    ratio = 1 + np.maximum(inflation - 1, 0) * arms**2 / (arms - 1)
    return scipy.special.fdtrc(*degrees, bar / ratio)


@jit_with(ONCE)
def _draw(
    key: PRNGKeyArray, source: Source, weights: Float[ArrayLike, " p"], count: int
) -> tuple[Float[Array, "count p"], Float[Array, "count p"], Float[Array, " count"]]:
    """New units, whitened and times the tuned weights, and their standardised signal."""
    sample = source(key, count)
    x = sample.covariates
    return whiten(x)[0], (x - x[0]) * weights, standardize(sample.latent)


@jit_with(HOT)
def _unmatched(
    points: Float[Array, "drawn p"], signal: Float[Array, " drawn"], units: Any, arms: int
) -> Float[Array, "3"]:
    """The signal's variance within blocks, in samples of `units`: without a replicate, with one,
    and less what is linear in the points.

    Each sample is a stratum, so that one program serves every size.
    """
    sample, sizes = jnp.arange(len(points), dtype=jnp.int32) // units, (arms, 2 * arms)
    method = "sort" if points.shape[1] == 1 else "quick"
    matching = Matching(Matcher(method, "euclidean", None, sample, 1), points, sizes)

    def within(signal: Array, blocks: Array) -> Array:
        return signal[blocks].var(1, ddof=1).mean(where=sample[blocks[:, 0]] < _MOST_SAMPLES)

    blocks, doubled = map(matching.blocks, sizes)
    x, y = (each[blocks] - each[blocks].mean(1, keepdims=True) for each in (points, signal))
    curved = signal - matmul(points, least_squares(x.reshape(points.shape), y.ravel()))
    return jnp.stack([within(signal, blocks), within(signal, doubled), within(curved, blocks)])
