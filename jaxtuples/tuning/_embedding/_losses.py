"""Two smooth stand-ins for the variance under hard matching.

Each draws process `j` with chance `chances[j]`, and counts its variance in units of `scales[j]`.
So a step costs the same for any number of processes.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtuples._kernels.linear import matmul, safe_divide, safe_sqrt
from jaxtuples._kernels.mates import STEPS, TEMPERATURE, soft_mates, spread_among_mates
from jaxtuples._kernels.threefry import fast, split
from jaxtuples.matching import embed
from jaxtuples.tuning._embedding._draws import Draws

_BATCH = 256
_FEWEST_RELAXED, _MOST_RELAXED, _RELAXED_BLOCKS, _FEWEST_BLOCKS = 256, 512, 32, 4

Heads = tuple[Float[Array, "processes features features"], Float[Array, "processes features"]]


class _Loss(eqx.Module):
    """`fixed` is the part of the embedding that is not tuned."""

    draws: Draws
    fixed: Any
    chances: Float[Array, " processes"]
    scales: Float[Array, " processes"]

    def _pick(self, key: PRNGKeyArray, count: int) -> tuple[Array, Array, Array]:
        """Some units at random: the process, the sample and the row of each."""
        _, samples, units, _ = self.draws.x.shape
        process, sample, row = jax.random.uniform(fast(key), (3, count))
        process = (process[:, None] >= jnp.cumsum(self.chances)[:-1]).sum(1)
        return process, (sample * samples).astype(int), (row * units).astype(int)


class Regression(_Loss):
    """The error in predicting the signal, which is itself the best thing to match on.

    Each process reads its own signal off the features, through a linear head. Together the heads
    are kept orthonormal, so that distances between features are distances between signals.
    """

    def heads(self, features: int) -> Heads:
        """To begin with, each process leads with a feature of its own."""
        turns = [jnp.roll(jnp.eye(features), j, 0) for j in range(len(self.chances))]
        slopes = jnp.stack(turns).astype(self.scales.dtype)
        return slopes, jnp.zeros(slopes.shape[:2], slopes.dtype)

    def __call__(self, parameters: tuple[Any, Heads], key: PRNGKeyArray) -> Float[Array, ""]:
        tuned, (slopes, levels) = parameters
        picked, width = self._pick(key, _BATCH), levels.shape[1]
        process, signal = picked[0], self.draws.signal[picked][:, :width]
        target = (
            jnp.pad(signal, [(0, 0), (0, width - signal.shape[1])]) * self._gains[process, None]
        )
        features = embed(self.draws.x[picked], eqx.combine(tuned, self.fixed))
        errors = (features[:, :, None] * slopes[process]).sum(1) + levels[process] - target
        gram = (self.chances[:, None, None] * matmul(slopes, slopes.mT)).sum(0)
        return (errors**2).sum(1).mean() + ((gram - jnp.eye(width)) ** 2).sum()

    @property
    def _gains(self) -> Float[Array, " processes"]:
        """These bring the signals to a variance of 1, which suits an untrained network."""
        spreads = (self.draws.signal**2).sum(3).mean((1, 2)) / self.scales
        return safe_sqrt(safe_divide(1, self.scales * (self.chances * spreads).sum()))


class Relaxation(_Loss):
    """The signal's variance within soft blocks, in a sample or a random part of a large one."""

    @property
    def samples_a_step(self) -> int:
        """Small samples are noisy, so several are averaged."""
        return -(-_FEWEST_RELAXED // (2 * self.draws.x.shape[2]))

    def __call__(self, tuned: Any, key: PRNGKeyArray) -> Float[Array, ""]:
        (sample_key, row_key), size = split(key), self.draws.size
        (process,), (sample,), _ = self._pick(sample_key, 1)
        x, signal = self.draws.x[process, sample], self.draws.signal[process, sample]
        most = min(max(_RELAXED_BLOCKS * size, _FEWEST_RELAXED), _MOST_RELAXED)
        if len(x) > (most := max(most, _FEWEST_BLOCKS * size)):  # The cost is quadratic.
            rows = jax.random.choice(fast(row_key), len(x), (most,), replace=False)
            x, signal = x[rows], signal[rows]
        points = embed(x, eqx.combine(tuned, self.fixed))
        sharing = soft_mates(points, size - 1, jnp.asarray(TEMPERATURE, x.dtype), STEPS, None)
        return jnp.trace(spread_among_mates(sharing, signal)) / self.scales[process]
