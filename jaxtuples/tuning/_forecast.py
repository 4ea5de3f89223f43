"""The power that designs would have at other sample sizes, forecast from a pilot.

Resampling the pilot would not do: its duplicates would match perfectly. So new units come from a
smoothed bootstrap, their expected outcomes from a kernel regression, and the share of the variance
that those explain from the regression's leave-one-out errors.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxtuples._compiling import HOT, ONCE, jit_with
from jaxtuples._kernels.linear import deviations, least_squares, matmul, standardize, whiten
from jaxtuples.matching import Matcher, Matching
from jaxtuples.tuning._uncertainty import PilotFit, variance_factors
from jaxtuples.tuning._weights import checked_pilot, fit_weights

DESIGNS = ("complete", "matched_tuples", "replicates", "tuned", "balanced")
MOST_PILOT_UNITS = 3000
_DRAWN, _MOST_SAMPLES = 2048, 16


class Forecast(NamedTuple):
    """The variance that each design leaves in an outcome, and what its usual test believes.

    `factors` take both to the lower and the upper end of their interval.
    """

    arms: int
    grid: Float[np.ndarray, " sizes"]
    true: Float[np.ndarray, "designs sizes"]
    believed: Float[np.ndarray, "designs sizes"]
    explained: float
    weights: Float[np.ndarray, " covariates"]
    factors: Float[np.ndarray, "2 designs sizes"]

    def power(
        self, effect: float, units: Float[ArrayLike, " n"], alpha: float
    ) -> Float[np.ndarray, "designs n"]:
        """Matching is taken to get no better beyond the grid."""
        shift, caution = self._test(effect, units)
        # In NumPy, since the search for the required units asks many times.
        return scipy.special.ndtr(
            np.array([shift, -shift]) + scipy.special.ndtri(alpha / 2) * caution
        ).sum(0)

    def required_units(self, effect: float, power: float, alpha: float) -> list[int]:
        """The fewest units, in whole blocks, with which each design has this power."""
        steps = self.arms * np.array([1, 1, 2, 1, 1])
        low, high = np.ones_like(steps), np.full_like(steps, 2**40)
        while (high - low > 1).any():
            middle = (low + high + 1) // 2
            enough = np.diag(self.power(effect, middle * steps * 1.0, alpha)) >= power
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return (high * steps).tolist()

    def power_interval(
        self, effect: float, units: Float[ArrayLike, " n"], alpha: float
    ) -> Float[np.ndarray, "designs n 2"]:
        """The least and the most power that the pilot allows."""
        return np.stack([end.power(effect, units, alpha) for end in self._ends()[::-1]], -1)

    def required_units_interval(
        self, effect: float, power: float, alpha: float
    ) -> list[tuple[int, int]]:
        """The fewest and the most required units that the pilot allows, for each design."""
        low, high = (end.required_units(effect, power, alpha) for end in self._ends())
        return list(zip(low, high, strict=True))

    def _test(
        self, effect: float, units: Float[ArrayLike, " n"]
    ) -> tuple[Float[np.ndarray, "designs n"], Float[np.ndarray, "designs n"]]:
        """The effect and the believed standard error, both in true standard errors."""
        true, believed = (
            np.array([np.interp(np.log(units), np.log(self.grid), row) for row in table])
            for table in (self.true, self.believed)
        )
        shift = effect * np.sqrt(np.asarray(units) / (2 * self.arms * true))
        return shift, np.sqrt(believed / true)

    def _ends(self) -> list["Forecast"]:
        # One factor for both variances keeps the test's size, so the ends never cross.
        return [self._replace(true=f * self.true, believed=f * self.believed) for f in self.factors]


def forecast(
    key: PRNGKeyArray, x: Float[ArrayLike, "units ..."], y: Float[ArrayLike, " units"], arms: int
) -> Forecast:
    """For effects that are the same for every unit."""
    x, y = checked_pilot(x, y)
    if len(x) > MOST_PILOT_UNITS:
        raise ValueError(
            f"The pilot has {len(x):,} units, and the limit is {MOST_PILOT_UNITS:,}. Pass a random "
            "sample of them."
        )
    weights = fit_weights(x, y)
    grid = 4 * arms * 2 ** np.arange(max((_DRAWN // (4 * arms)).bit_length(), 1))
    drawn, signal, explained, pilot = _model(key, x, y, weights, int(grid[-1]))
    plain, tuned = (
        np.array([_unmatched(points, signal, np.int32(units), arms) for units in grid]).T
        for points in drawn
    )

    def by_neighbours(within: np.ndarray, doubled: np.ndarray) -> np.ndarray:
        across = ((2 * arms - 1) * doubled - (arms - 1) * within) / arms
        return within / arms + (1 - 1 / arms) * across

    everything = np.ones(len(grid))
    true = np.array([everything, plain[0], plain[1], tuned[0], plain[2]])
    believed = np.array(
        [everything, by_neighbours(*plain[:2]), plain[1], by_neighbours(*tuned[:2]), plain[2]]
    )
    share, total = float(explained), float(np.var(np.asarray(y), ddof=1))
    factors = variance_factors(PilotFit(*(np.asarray(a, float) for a in pilot)), share, believed)
    true, believed = (total * (1 - share + share * left) for left in (true, believed))
    return Forecast(arms, grid, true, believed, share, np.asarray(weights), factors)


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


@jit_with(ONCE)
def _model(
    key: PRNGKeyArray,
    x: Float[Array, "units p"],
    y: Float[Array, " units"],
    weights: Float[Array, " p"],
    count: int,
) -> tuple[tuple[Array, Array], Float[Array, " count"], Float[Array, ""], tuple[Array, ...]]:
    """New units, their standardised expected outcomes, the share those explain, and the fit.

    The units come twice: whitened, and times the tuned weights.
    """
    (units, columns), weights = x.shape, weights * deviations(x)
    x, y = standardize(x), standardize(y)

    def kernel(rows: Array) -> Array:
        left, right = (points * weights / jnp.linalg.norm(weights) for points in (rows, x))
        distances = (left**2).sum(1)[:, None] + (right**2).sum(1) - 2 * matmul(left, right.T)
        return 1 + matmul(rows, x.T) / columns + jnp.exp(-distances / 2)

    spectrum, basis = jnp.linalg.eigh(kernel(x))

    def ridge(penalty: Array) -> tuple[Array, Array]:
        inverse = 1 / (jnp.maximum(spectrum, 0) + penalty)
        coefficients = matmul(basis, inverse * matmul(y, basis))
        return coefficients, jnp.mean((coefficients / matmul(basis**2, inverse)) ** 2)

    penalties = jnp.logspace(-3, 3, 13, dtype=x.dtype)
    coefficients, errors = jax.vmap(ridge)(penalties)
    best = errors.argmin()
    diagonal = matmul(basis**2, 1 / (jnp.maximum(spectrum, 0) + penalties[best]))
    pilot = y, coefficients[best] / diagonal, 1 - penalties[best] * diagonal
    row_key, noise_key = jax.random.split(key)
    width = (4 / (units * (columns + 2))) ** (1 / (columns + 4))  # Silverman's rule.
    root = jnp.linalg.qr(x, mode="r") / units**0.5
    noise = matmul(jax.random.normal(noise_key, (count, columns), x.dtype), root)
    drawn = (jax.random.choice(row_key, x, (count,)) + width * noise) / (1 + width**2) ** 0.5
    signal = standardize(matmul(kernel(drawn), coefficients[best]))
    return (whiten(drawn)[0], drawn * weights), signal, jnp.clip(1 - errors.min(), 0, 0.999), pilot
