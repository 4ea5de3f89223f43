"""A process that resembles a pilot's data."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._checking.shapes import finite, is_traced
from jaxtuples._kernels.indexing import take
from jaxtuples.dgps._process import Process
from jaxtuples.dgps._smoothing import Smoothed, smoothed
from jaxtuples.dgps._sources import Sample

_ROUNDING = 1e-6  # Of an outcome's range: an effect this far beyond it just reaches the end.


class FromPilot(Process):
    r"""New units that resemble those of a pilot study, and are not copies of them.

    A unit's outcome in arm $a$ is $\bar y + \tau_a + m(X) + \varepsilon$. The covariates $X$ come
    from a smoothed bootstrap. The signal $m$ is a kernel regression, with the variance that it
    predicts out of sample. The noise $\varepsilon$ is drawn from its leave-one-out errors, so a
    skewed outcome stays skewed.

    An outcome with two values, such as 0 and 1, keeps them. A positive effect then turns the same
    share of every unit's non-events into events, and a negative one does the reverse.

    The fit runs on the host, so `x` and `y` cannot be traced, though `effects` can.

    Args:
        x: The pilot's covariates, of shape (rows,) or (rows, covariates). It needs from 20 to 3,000
            rows, and at least two for each covariate.
        y: Its outcome without treatment, of shape (rows,).
        effects: What each arm adds to the mean, $\tau_a$, such as `[0, 0.15]`.
    """

    source: Smoothed
    effects: Float[ArrayLike, " arms"]
    _mean: Float[np.ndarray, ""]
    _noise: Float[np.ndarray, " rows"]
    _ends: Float[np.ndarray, "2"] | None

    def __init__(
        self,
        x: Float[ArrayLike, "rows ..."],
        y: Float[ArrayLike, " rows"],
        *,
        effects: Float[ArrayLike, " arms"] | Sequence[Any],
    ):
        effects = (jnp if is_traced(effects) else np).array(effects, float)
        if effects.ndim != 1 or len(effects) < 2:
            raise ValueError(
                "effects must have one number for each arm, such as [0, 0.15] for a control and "
                f"a treatment, not shape {effects.shape}."
            )
        finite("effects", effects)
        pilot = smoothed(x, y)
        self.source, self.effects = pilot.source, effects
        self._mean, self._noise, self._ends = np.asarray(pilot.mean), pilot.noise, pilot.ends
        if pilot.ends is not None and not is_traced(effects) and not self._is_possible.all():
            low, high = pilot.ends
            raise ValueError(
                f"An effect of {effects[~self._is_possible][0]:g} is impossible: the outcome is "
                f"{low:g} or {high:g}, and its mean in the pilot is {pilot.mean:.4g}. Give one "
                f"between {low - pilot.mean:.4g} and {high - pilot.mean:.4g}."
            )

    @property
    def arms(self) -> int:
        """One for each effect."""
        return np.shape(self.effects)[0]

    def outcomes(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"]:
        expected, rank = self._expected(sample, arm), special.ndtr(sample.noise)
        if self._ends is None:
            rows = len(self._noise)
            row = jnp.minimum((rank * rows).astype(jnp.int32), rows - 1)
            return expected + take(self._noise, row) + self._mean
        low, high = self.source.bounds
        outcomes = jnp.where(rank * (high - low) <= expected - low, self._ends[1], self._ends[0])
        return jnp.where(jnp.isnan(expected), jnp.nan, outcomes)

    def means(self) -> Float[Array, " arms"]:
        return self._effects + self._mean

    def moments(
        self, sample: Sample, arm: Int[Array, " units"]
    ) -> tuple[Float[Array, " units"], Float[Array, " units"]]:
        expected, (low, high) = self._expected(sample, arm), self.source.bounds
        if self._ends is None:
            return expected + self._mean, jnp.full_like(expected, jnp.mean(self._noise**2))
        return expected + self._mean, (expected - low) * (high - expected)

    def _expected(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"]:
        """Each unit's expected outcome, less the pilot's mean."""
        effect, signal = take(self._effects, arm), self.source.signal_of(sample)
        if self._ends is None:
            return effect + signal
        return effect + take(event_scale(self._effects, self.source.bounds), arm) * signal

    @property
    def _is_possible(self) -> Any:
        low, high = self.source.bounds
        slack = _ROUNDING * (high - low)
        return (self.effects >= low - slack) & (self.effects <= high + slack)

    @property
    def _effects(self) -> Float[Array, " arms"]:
        """A traced effect cannot be refused, so an impossible one is NaN, which fails a study."""
        return jnp.where(self._is_possible, self.effects, jnp.nan)


def event_scale(effect: Any, bounds: Float[ArrayLike, "2"]) -> Any:
    """What is left of the differences between units' chances, where an effect moves them all.

    `bounds` are the least and the greatest possible effect.
    """
    low, high = bounds  # pyright: ignore[reportGeneralTypeIssues]
    return 1 - effect * ((effect < 0) / low + (effect >= 0) / high)
