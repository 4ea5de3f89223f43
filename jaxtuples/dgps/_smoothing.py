"""A large population made from a small pilot.

Resampling the pilot would not do: its copies would match perfectly. So the covariates come from a
smoothed bootstrap, the expected outcomes from a kernel regression, and the noise, and its share of
the variance, from the regression's leave-one-out errors.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.normal import normal
from jaxtuples._kernels.threefry import fast, split
from jaxtuples.dgps._regression import PilotFit, Surface, regression
from jaxtuples.dgps._relevance import checked_pilot, fit_weights
from jaxtuples.dgps._sources import Sample, Source, equally_weighted

MOST_PILOT_UNITS = 3000
_MEMBERS, _BATCHES = 2**16, 64
_UNSEEN = 0.05  # The share of new units that may be of a kind that the pilot lacks.
_COARSEST_STEP = 0.001  # Of the outcome's standard deviation, in rounding.


class Smoothed(Source):
    """Draws without replacement from the population. `latent` is a unit's `signal`.

    That is its expected outcome less the mean of all. The arrays are NumPy's, so that they keep
    their digits until a run chooses its precision.
    """

    covariates: Float[np.ndarray, "members p"]
    signal: Float[np.ndarray, " members"]
    surface: Surface
    centre: Float[np.ndarray, " p"]
    scale: Float[np.ndarray, " p"]
    bounds: Float[np.ndarray, "2"]
    needs_float64: bool = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray, units: int) -> Sample:
        self._check_precision()
        row_key, noise_key = split(key)
        # The members are in random order, and an odd stride visits each of them once.
        start, stride = jax.random.bits(fast(row_key), (2,), jnp.uint32)
        rows = (start + (stride | 1) * jnp.arange(units, dtype=jnp.uint32)) % _MEMBERS
        covariates, signal = (take(a, rows.astype(jnp.int32)) for a in self._members)
        return Sample(covariates, normal(noise_key, (units,), signal.dtype), signal)

    def quadrature(self) -> tuple[Sample, Float[Array, " nodes"]]:
        self._check_precision()
        return equally_weighted(*self._members)

    def signal_of(self, sample: Sample) -> Float[Array, " units"]:
        """Also for covariates that were not drawn from here."""
        if sample.latent is not None:
            return sample.latent
        with jax.default_matmul_precision("highest"):
            return self.surface((sample.covariates - self.centre) / self.scale).clip(*self.bounds)

    @property
    def _members(self) -> tuple[Array, Array]:
        return jnp.asarray(self.covariates), jnp.asarray(self.signal)

    def _check_precision(self) -> None:
        if self.needs_float64 and jax.dtypes.canonicalize_dtype(float) != np.float64:
            raise ValueError(
                "This pilot's outcome is so far from zero that float32 would round its effects "
                "away. Take a constant off it, or use float64, as jaxtuples.numpy.simulate and "
                "jax.enable_x64() do."
            )


class Pilot(NamedTuple):
    """What is learnt from a pilot.

    An outcome with two values has those as its `ends`. `noise` holds equally likely errors, in
    order, and `weights` are those of `fit_weights`.
    """

    source: Smoothed
    mean: float
    variance: float
    ends: Float[np.ndarray, "2"] | None
    noise: Float[np.ndarray, " units"]
    weights: Float[np.ndarray, " p"]
    fit: PilotFit


def smoothed(x: Any, y: Any) -> Pilot:
    """The last few pilots are remembered, so that a loop over effects fits once."""
    x, y = checked_pilot(x, y)
    if len(x) > MOST_PILOT_UNITS:
        raise ValueError(
            f"The pilot has {len(x):,} units, and the limit is {MOST_PILOT_UNITS:,}. Pass a random "
            "sample of them."
        )
    return _smoothed(x.tobytes(), y.tobytes(), jax.dtypes.canonicalize_dtype(float))


@functools.lru_cache(maxsize=4)
def _smoothed(x_bytes: bytes, y_bytes: bytes, _precision: Any) -> Pilot:
    y = np.frombuffer(y_bytes)
    x = np.frombuffer(x_bytes).reshape(len(y), -1)
    (z, centre, scale), (outcomes, mean, deviation) = _standardized(x), _standardized(y)
    weights = np.ones(1)
    if x.shape[1] > 1:
        with jax.core.eval_context():  # The pilot is known even where the effects are traced.
            weights = np.asarray(fit_weights(z, outcomes), float)
    surface, fit = regression(z, outcomes, weights)
    covariates = _bootstrap(x, z, centre, scale)
    fitted = np.concatenate([surface((a - centre) / scale) for a in np.split(covariates, _BATCHES)])
    ends = values if len(values := np.unique(y)) == 2 else None
    variance = float(deviation**2 * (len(y) / (len(y) - 1) if ends is None else 1))
    bounds = np.array([-np.inf, np.inf]) if ends is None else ends - mean
    shift, stretch = _calibration(fitted, (fit.explained * variance) ** 0.5, bounds)
    source = Smoothed(
        covariates,
        np.clip(shift + stretch * fitted, *bounds),
        surface.rescaled(shift, stretch),
        centre,
        scale,
        bounds,
        bool(abs(mean) * np.finfo(np.float32).eps > _COARSEST_STEP * deviation),
    )
    noise = np.sort(_standardized(fit.errors)[0]) * ((1 - fit.explained) * variance) ** 0.5
    return Pilot(source, float(mean), variance, ends, noise, weights / scale, fit)


def _standardized(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Columns with mean 0 and variance 1, their centres and their scales. Constants become 0."""
    shifted = values - values[0]
    centred = shifted - shifted.mean(0)
    largest = np.where(centred.any(0), np.abs(centred).max(0), 1)  # So that squares stay in range.
    scale = np.where(centred.any(0), largest * (centred / largest).std(0), 1)
    return centred / scale, values[0] + shifted.mean(0), scale


def _bootstrap(
    x: Float[np.ndarray, "units p"],
    z: Float[np.ndarray, "units p"],
    centre: Float[np.ndarray, " p"],
    scale: Float[np.ndarray, " p"],
) -> Float[np.ndarray, "members p"]:
    """Rows of `x`, blurred in a way that keeps their covariance. Categories stay as they are."""
    rng = np.random.RandomState(0)  # It defines the population, and this stream never changes.
    rows, is_kept = rng.permutation(_MEMBERS) % len(x), _categories(x)
    units, columns = z[:, ~is_kept].shape
    free = z - z[:, is_kept] @ np.linalg.lstsq(z[:, is_kept], z, rcond=None)[0]
    width = (4 / (units * (columns + 2))) ** (1 / (columns + 4))  # Silverman's rule.
    spectrum, axes = np.linalg.eigh(free.T @ free / units)
    blur = rng.standard_normal(free[rows].shape) @ (axes * spectrum.clip(0) ** 0.5 @ axes.T)
    drawn = (z - free)[rows] + (free[rows] + width * blur) / (1 + width**2) ** 0.5
    return np.where(is_kept, x[rows], centre + scale * drawn)


def _categories(x: Float[np.ndarray, "units p"]) -> np.ndarray:
    """The columns whose values the pilot has nearly all seen, in all their combinations.

    The share of rows that are alone of their kind estimates the share of kinds still unseen.
    """
    is_kept = np.zeros(x.shape[1], bool)
    for column in np.argsort([len(np.unique(values)) for values in x.T], kind="stable"):
        is_kept[column] = True
        counts = np.unique(x[:, is_kept], axis=0, return_counts=True)[1]
        is_kept[column] = (counts == 1).sum() <= _UNSEEN * len(x)
    return is_kept


def _calibration(
    fitted: Float[np.ndarray, " members"], deviation: float, bounds: Float[np.ndarray, "2"]
) -> tuple[float, float]:
    """The shift and stretch that give `fitted`, once clipped, mean 0 and this deviation."""
    if not deviation or not np.ptp(fitted):
        return 0.0, 0.0
    stretch = deviation / fitted.std()
    if np.isinf(bounds).all():
        return -stretch * fitted.mean(), stretch
    from scipy import optimize  # Slow to import.

    def shift_for(stretch: float) -> Any:
        reach = stretch * np.abs(fitted).max()
        mean = lambda shift: np.clip(shift + stretch * fitted, *bounds).mean()  # noqa: E731
        return optimize.brentq(mean, -2 * reach, 2 * reach, xtol=1e-15 * reach)

    for _ in range(4):  # Clipping takes some of the deviation, which stretching gives back.
        stretch *= deviation / np.clip(shift_for(stretch) + stretch * fitted, *bounds).std()
    return shift_for(stretch), stretch
