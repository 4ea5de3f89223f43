"""Every draw's t statistic as a function of the null, from its value at three nulls.

If an estimator is linear in the outcomes, its estimate is linear in the null and its variance is
quadratic, so the curves are exact. For any other they are exact at the three nulls.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtuples.inference._marginal import studentize
from jaxtuples.inference._randomization._trial import reaches

_FARTHEST, _STEPS, _HALVINGS = 2, 16, 20


class Curves(NamedTuple):
    """Estimates and variances at `nodes[0]` below the centre, at it, and at `nodes[1]` above it.

    The first draw is the real assignment. A null is given by its side, and by the `ratio` of its
    distance from the centre to that side's node's.
    """

    nodes: Float[Array, "2 contrasts"]
    estimates: Float[Array, "3 contrasts draws"]
    variances: Float[Array, "3 contrasts draws"]
    counts: Bool[Array, " draws"]

    def accepts(
        self, ratio: Float[Array, "2 contrasts"], alpha: Float[ArrayLike, ""]
    ) -> Bool[Array, "2 contrasts"]:
        """Whether the p-value is over `alpha`."""
        ratio, nodes = ratio[..., None], self.nodes[..., None]
        estimate = self.estimates[1] + ratio * (self.estimates[::2] - self.estimates[1])
        rises = self.variances[::2] - self.variances[1]
        bend = (rises / nodes).sum(0) * nodes**2 / nodes.sum(0)
        variance = self.variances[1] + ratio * (rises + (ratio - 1) * bend)
        # Beyond a node, a rough estimator's curve could fall to nothing.
        least = jnp.where(ratio > 1, self.variances.min(0) / 4, 0)
        sizes = abs(studentize(estimate, jnp.sqrt(jnp.maximum(variance, least))))
        extreme = (reaches(sizes, sizes[..., :1]) & self.counts).sum(-1, dtype=sizes.dtype)
        return extreme > (alpha * self.counts.sum(dtype=sizes.dtype)) * (1 + 1e-6)

    def last_accepted(
        self, alpha: Float[ArrayLike, ""]
    ) -> tuple[Float[Array, "2 contrasts"], Bool[Array, "2 contrasts"]]:
        """The greatest ratio that is accepted, and whether it is as far as the curves are trusted.

        The p-value need not fall steadily, so even steps come before the halvings.
        """
        width = _FARTHEST / _STEPS

        def attempt(number: Array, last: Array) -> Array:
            halved = last + width * 0.5 ** (number - _STEPS).astype(last.dtype)
            ratio = jnp.where(number <= _STEPS, width * number.astype(last.dtype), halved)
            return jnp.where(self.accepts(ratio, alpha), ratio, last)

        steps = jnp.int32(1), jnp.int32(_STEPS + _HALVINGS + 1)
        last = lax.fori_loop(*steps, attempt, jnp.zeros_like(self.nodes))
        return last + width * 0.5**_HALVINGS, last >= _FARTHEST

    def is_shifted(self) -> Bool[Array, ""]:
        """Whether the real estimates fall about as far as the null rises."""
        slope = (self.estimates[0, :, 0] - self.estimates[2, :, 0]) / self.nodes.sum(0)
        return ~(abs(slope - 1) > 0.5).any()
