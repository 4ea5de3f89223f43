"""The power that designs would have at other sample sizes, forecast from a pilot.

Resampling the pilot would not do: its duplicates would match perfectly. So new units come from a
smoothed bootstrap, their expected outcomes from a kernel regression, and the share of the variance
that those explain from the regression's leave-one-out errors.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from scipy import special

from jaxtuples._kernels.distributions import critical_value
from jaxtuples._kernels.linear import deviations, matmul, standardize
from jaxtuples.matching._matcher import Matcher, Matching
from jaxtuples.theory._power import rejection_rate
from jaxtuples.theory._variance import within_blocks
from jaxtuples.tuning._uncertainty import PilotFit, variance_factors
from jaxtuples.tuning._weights import checked_pilot, fit_weights

DESIGNS = ("complete", "matched_tuples", "replicates", "tuned")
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
    ) -> Float[Array, "designs n"]:
        """Matching is taken to get no better beyond the grid."""
        shift, caution = self._test(effect, units)
        return rejection_rate(jnp.asarray(shift), critical_value(alpha, None) * caution)

    def required_units(self, effect: float, power: float, alpha: float) -> list[int]:
        """The fewest units, in whole blocks, with which each design has this power."""
        steps = self.arms * np.array([1, 1, 2, 1])
        low, high = np.ones_like(steps), np.full_like(steps, 2**40)
        critical = -special.ndtri(alpha / 2)
        while (high - low > 1).any():
            middle = (low + high + 1) // 2
            # In NumPy, since dispatching to JAX at every step is slow.
            shift, caution = map(np.diag, self._test(effect, middle * steps * 1.0))
            enough = special.ndtr(np.array([shift, -shift]) - critical * caution).sum(0) >= power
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
    relative = weights * deviations(x)
    # Sizes double, so that every size reuses the levels of matching that were compiled before.
    grid = 4 * arms * 2 ** np.arange(max((_DRAWN // (4 * arms)).bit_length(), 1))
    drawn, signal, explained, pilot = _model(
        key, standardize(x), standardize(y), relative, int(grid[-1])
    )
    method = "sort" if x.shape[1] == 1 else "pairing"
    plain, tuned = (
        np.array([_unmatched(matcher, drawn, signal, units, arms) for units in grid.tolist()]).T
        for matcher in (Matcher(method, None, choice, None, 1) for choice in (None, relative))
    )

    def by_neighbours(within: np.ndarray, doubled: np.ndarray) -> np.ndarray:
        across = ((2 * arms - 1) * doubled - (arms - 1) * within) / arms
        return within / arms + (1 - 1 / arms) * across

    everything = np.ones(len(grid))
    true = np.array([everything, plain[0], plain[1], tuned[0]])
    believed = np.array([everything, by_neighbours(*plain), plain[1], by_neighbours(*tuned)])
    share, total = float(explained), float(y.var(ddof=1))
    factors = variance_factors(PilotFit(*(np.asarray(a, float) for a in pilot)), share, believed)
    true, believed = (total * (1 - share + share * left) for left in (true, believed))
    return Forecast(arms, grid, true, believed, share, np.asarray(weights), factors)


def _unmatched(
    matcher: Matcher,
    x: Float[Array, "drawn p"],
    signal: Float[Array, " drawn"],
    units: int,
    arms: int,
) -> Float[np.ndarray, "2"]:
    """The signal's variance within blocks without and with a replicate, in samples of `units`."""
    shares = []
    for start in range(0, len(x), units)[:_MOST_SAMPLES]:
        matching = Matching(matcher, jax.lax.dynamic_slice_in_dim(x, start, units))
        shares.append([_within(signal, start + matching.blocks(size)) for size in (arms, 2 * arms)])
    return np.mean(shares, 0)


@jax.jit
def _within(signal: Float[Array, " drawn"], blocks: Array) -> Float[Array, ""]:
    return within_blocks(signal[:, None], blocks).diagonal()[0]


@functools.partial(jax.jit, static_argnames="count")
def _model(
    key: PRNGKeyArray,
    x: Float[Array, "units p"],
    y: Float[Array, " units"],
    weights: Float[Array, " p"],
    count: int,
) -> tuple[Float[Array, "count p"], Float[Array, " count"], Float[Array, ""], tuple[Array, ...]]:
    """New units, their standardised expected outcomes, the share those explain, and the fit."""
    units, columns = x.shape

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
    return drawn, signal, jnp.clip(1 - errors.min(), 0, 0.999), pilot
