"""Adam's steps over a flat vector, with the sums that say whether it has arrived."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtuples._kernels.linear import safe_divide, safe_sqrt

_MEMORY, _MEMORY_OF_SQUARES = 0.9, 0.99
_WARMING, _JUDGED = 0.05, 0.25  # The first and the last of the steps, as shares.
_FEWEST_JUDGED = 10
_NEGLIGIBLE = 0.01  # Of a gradient's recent size.
_ROUNDING = 1e-6  # Of the steepest parameter's gradient. Adam would blow it up to a whole step.


class Adam(NamedTuple):
    """`shift` is the way from the start to the next point to try, and `sound` to the last good one.

    `judged`, `total` and `total_square` count and sum the gradients of the last steps.
    """

    shift: Float[Array, " p"]
    sound: Float[Array, " p"]
    mean: Float[Array, " p"]
    square: Float[Array, " p"]
    total: Float[Array, " p"]
    total_square: Float[Array, " p"]
    judged: Int[Array, ""]
    taken: Int[Array, ""]
    failed: Int[Array, ""]

    @classmethod
    def at_rest(cls, size: int, dtype: Any) -> "Adam":
        """In NumPy, so that there is nothing to compile."""
        fields: list[Any] = [np.zeros(size, dtype)] * 6 + [np.zeros((), np.int32)] * 3
        return cls(*fields)

    def step(
        self, value: Float[Array, ""], gradient: Float[Array, " p"], rate: Array, steps: int
    ) -> "Adam":
        """Go down the gradient, or halfway back if the loss was not finite here."""
        dtype, number = gradient.dtype, self.taken + self.failed
        done, taken = (number.astype(dtype) + 0.5) / steps, self.taken + 1
        rate *= jnp.minimum(done / _WARMING, 1) * (1 + jnp.cos(jnp.pi * done)) / 2

        def remembered(old: Array, new: Array, memory: float) -> Array:
            return old + (new - old) * (1 - memory) / (1 - memory ** taken.astype(dtype))

        mean = remembered(self.mean, gradient, _MEMORY)
        square = remembered(self.square, gradient**2, _MEMORY_OF_SQUARES)
        is_judged = number >= steps - _judged(steps)
        onward = self._replace(
            shift=self.shift - rate * safe_divide(mean, _size(square)),
            sound=self.shift,
            mean=mean,
            square=square,
            total=self.total + is_judged * gradient,
            total_square=self.total_square + is_judged * gradient**2,
            judged=self.judged + is_judged,
            taken=taken,
        )
        back = self._replace(shift=(self.shift + self.sound) / 2, failed=self.failed + 1)
        is_finite = jnp.isfinite(value) & jnp.isfinite(square).all()
        return jax.tree.map(lambda *each: jnp.where(is_finite, *each), onward, back)

    @property
    def has_slope(self) -> Bool[Array, ""]:
        """Whether any gradient has been other than zero."""
        return (self.square > 0).any() | (self.sound != 0).any()

    def has_converged(self, steps: int) -> Bool[Array, ""]:
        """Whether each parameter's mean gradient, over the last steps, is noise or negligible."""
        count = _judged(steps)
        mean = self.total / count
        error = safe_sqrt((self.total_square / count - mean**2) / count)
        # The largest of p standard normals seldom passes this.
        critical = math.sqrt(2 * math.log(2 * len(mean))) + 1.5
        is_level = jnp.abs(mean) <= critical * error + _NEGLIGIBLE * _size(self.square)
        return is_level.all() & self.has_slope & (self.judged >= max(count, _FEWEST_JUDGED))


def _judged(steps: int) -> int:
    return math.ceil(_JUDGED * steps)


def _size(square: Float[Array, " p"]) -> Float[Array, " p"]:
    size = safe_sqrt(square)
    return size + _ROUNDING * size.max()
