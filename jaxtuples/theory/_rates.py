"""Outcomes whose variance moves with their mean: events, and counts."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtuples._checking.shapes import is_traced
from jaxtuples._compiling import HOT, jit_with
from jaxtuples._kernels.linear import matmul, safe_divide
from jaxtuples.contrasts import Contrast
from jaxtuples.dgps import FinitePopulation, Process
from jaxtuples.theory._moments import Units, nodes_of
from jaxtuples.theory._test import LARGEST

_PROBED = 2**14
_NOTICEABLE = 0.2  # An effect of this share of a count's mean moves its standard error by 5%.


class Movement(NamedTuple):
    """What another effect does to an event's variance. For other outcomes it does nothing.

    The arms with a positive weight all move by the same step, in the `direction` of the contrast's
    own `effects`, or up where those are zero. `slope` and `curvature` are the variance's, and
    `most` is the largest possible effect. `count_mean` is infinite unless the outcome is a count.
    """

    effects: Float[Array, " contrasts"]
    direction: Float[Array, " contrasts"]
    slope: Float[Array, " contrasts"]
    curvature: Float[Array, " contrasts"]
    most: Float[Array, " contrasts"]
    count_mean: Float[Array, ""]

    def excess(self, size: Float[Array, "... contrasts"]) -> Float[Array, "... contrasts"]:
        """The change in the units times the variance, where the effect has this size."""
        change = self.direction * size - self.effects
        return change * (self.slope - self.curvature * change)

    def warn_about(self, sizes: Float[Array, "... contrasts"]) -> None:
        """Where detectable effects do not exist, or rest on a variance that would not stay."""
        if is_traced(sizes):
            return
        if np.isinf(sizes).any():
            message = (
                "No possible change in this event's rate has that power, so the detectable effect "
                "is infinite. Use more units, or give the process an effect of the other sign."
            )
        elif (np.abs(sizes - np.abs(self.effects)) > _NOTICEABLE * self.count_mean).any():
            message = (
                "The outcome takes whole values, so its variance probably moves with its mean, but "
                "the variance is held fixed here. Put the effect into the process, and check it "
                "with theory.power."
            )
        else:
            return
        warnings.warn(message, RuntimeWarning, stacklevel=4)


@jit_with(HOT)
def movement(
    dgp: Process, contrast: Contrast, covariates: Units | None, shares: Float[Array, " arms"]
) -> Movement:
    """An event is an outcome that takes two values."""
    (nodes, mass), (low, high, is_event, is_whole) = nodes_of(dgp, covariates), _probe(dgp)
    means = jax.lax.map(
        lambda arm: matmul(mass, dgp.moments(nodes, jnp.full(len(mass), arm))[0]),
        jnp.arange(dgp.arms, dtype=jnp.int32),
    )
    effects, rising = contrast(means), jnp.maximum(contrast.matrix.astype(means.dtype), 0)
    direction = jnp.where(effects < -1e-6 * (high - low), -1, 1).astype(means.dtype)
    total = rising.sum(1)
    parts = is_event * rising**2 / shares
    room = jnp.where(direction[:, None] > 0, high - means, means - low)
    most = direction * effects + total * jnp.where(rising > 0, room, high - low).min(1)
    return Movement(
        effects,
        direction,
        safe_divide(matmul(parts, low + high - 2 * means), total),
        safe_divide(parts.sum(1), total**2),
        jnp.where(is_event & (total > 0), most, LARGEST),
        jnp.where(is_whole & ~is_event, means.min() - low, jnp.inf),
    )


def _probe(dgp: Process) -> tuple[Array, Array, Bool[Array, ""], Bool[Array, ""]]:
    """The least and the greatest outcome drawn, and whether all are one of those, or whole."""
    dgp = dgp.process if isinstance(dgp, FinitePopulation) else dgp
    population = dgp(jax.random.key(0), _PROBED)  # It only checks, so any key will do.
    values = jax.lax.stop_gradient(
        population.outcomes(jnp.arange(_PROBED, dtype=jnp.int32) % dgp.arms)
    )
    low, high = values.min(), values.max()
    is_event = ((values == low) | (values == high)).all()
    is_unseen = (low == high) & ((low == 0) | (low == 1))  # Too rare to be drawn.
    low, high = jnp.where(is_unseen, 0, low), jnp.where(is_unseen, 1, high)
    return low, high, is_event & (low < high), (values % 1 == 0).all()
