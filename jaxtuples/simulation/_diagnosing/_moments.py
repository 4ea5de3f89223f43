"""Means over replications and their Monte Carlo errors, in a form that can be merged.

The same code runs on NumPy arrays, which needs no compiling, and on JAX's tracers.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtuples._checking.shapes import is_traced


class Diagnosand(NamedTuple):
    """One measure of how an estimator did, such as its bias, as a simulation estimates it.

    Attributes:
        value: The estimate, usually of shape (contrasts,).
        mc_se: Its Monte Carlo standard error, which more replications would shrink.
    """

    value: Float[Array, "..."]
    mc_se: Float[Array, "..."]


class Samples(NamedTuple):
    """What more is needed where each sample gives several replications, `n` of them kept.

    These are the count of samples, the sum of `n**2`, the sums of `n` times a sample's summed
    deviations, and the first quantity's centred sum of squares over replications.
    """

    number: Float[Array, ""]
    sizes: Float[Array, ""]
    lean: Float[Array, "quantities contrasts"]
    spread: Float[Array, " contrasts"]


class Moments(NamedTuple):
    """Means of some quantities, the squares of each sample's summed deviations from them, and
    the cross sum of the first two. The sample is the independent unit."""

    size: Float[Array, ""]
    mean: Float[Array, "quantities contrasts"]
    squares: Float[Array, "quantities contrasts"]
    cross: Float[Array, " contrasts"]
    samples: Samples | None = None

    @classmethod
    def of(
        cls,
        quantities: list[Float[Array, "replications contrasts"]],
        kept: Bool[Array, " replications"],
        assignments: int = 1,
    ) -> "Moments":
        """Over the replications that are `kept`. Each run of `assignments` is one sample's."""
        xp = namespace((quantities, kept))
        values = xp.where(kept, xp.stack([quantity.T for quantity in quantities]), 0)
        size = kept.sum(dtype=values.dtype)
        mean = ratio(values.sum(-1), size)
        centred, samples = xp.where(kept, values - mean[..., None], 0), None
        if assignments > 1:
            sizes, spread = kept.reshape(-1, assignments).sum(1), (centred[0] ** 2).sum(-1)
            centred = centred.reshape(*mean.shape, -1, assignments).sum(-1)
            sizes = sizes.astype(values.dtype)
            number = (sizes > 0).sum(dtype=values.dtype)
            samples = Samples(number, (sizes**2).sum(), (centred * sizes).sum(-1), spread)
        second = centred[min(len(centred) - 1, 1)]
        return cls(size, mean, (centred**2).sum(-1), (centred[0] * second).sum(-1), samples)

    def merge(self, other: "Moments") -> "Moments":
        """Both sets of samples together (Chan, Golub and LeVeque, 1983). For NumPy arrays."""
        size = self.size + other.size
        mean = self.mean + (other.mean - self.mean) * ratio(other.size, size)
        first, second = self._about(mean), other._about(mean)
        sums: list[Any] = [a + b for a, b in zip(first, second, strict=True)]
        return Moments(size, mean, *sums[:2], samples=self.samples and Samples(*sums[2:]))

    def average(self, quantity: int) -> Diagnosand:
        """One quantity's mean."""
        mean = namespace(self).where(self.size > 0, self.mean[quantity], np.nan)
        return Diagnosand(mean, self._standard_error(self.squares[quantity]))

    def deviation(self) -> Float[Array, " contrasts"]:
        """The first quantity's standard deviation."""
        # Replications of one sample share part of their error, which their mean takes out.
        unexplained = self.size - ratio(self._samples.sizes, self.size)
        sd = root(ratio(self._samples.spread, unexplained))
        return namespace(self).where(self._samples.number > 1, sd, np.nan)

    def error_of(self, first: Array | float, second: Array | float) -> Array:
        """The standard error of the first two means, combined with these coefficients."""
        squares = first**2 * self.squares[0] + second**2 * self.squares[1]
        return self._standard_error(squares + 2 * first * second * self.cross)

    def covariance(self) -> Float[Array, " contrasts"]:
        """That of the first two means."""
        number = self._samples.number
        return ratio(self.cross * number, (number - 1) * self.size**2)

    @property
    def _samples(self) -> Samples:
        return self.samples or Samples(self.size, self.size, 0 * self.mean, self.squares[0])

    def _about(self, centre: Float[Array, "quantities contrasts"]) -> tuple[Array, ...]:
        """`squares`, `cross` and the fields of `samples`, about another mean."""
        number, sizes, lean, spread = self._samples
        gap, j = self.mean - centre, min(len(centre) - 1, 1)
        squares = self.squares + 2 * gap * lean + gap**2 * sizes
        cross = self.cross + gap[0] * lean[j] + gap[j] * lean[0] + gap[0] * gap[j] * sizes
        return squares, cross, number, sizes, lean + gap * sizes, spread + gap[0] ** 2 * self.size

    def _standard_error(self, squares: Float[Array, " contrasts"]) -> Float[Array, " contrasts"]:
        number = self._samples.number
        error = ratio(root(ratio(squares * number, number - 1)), self.size)
        return namespace(self).where(number > 1, error, np.inf)


def namespace(tree: Any) -> ModuleType:
    """NumPy, unless something is being traced."""
    return jnp if is_traced(tree) else np


def ratio(top: Any, bottom: Any) -> Any:
    """`top / bottom`, and 0 with a finite gradient where `bottom` is 0."""
    xp = namespace((top, bottom))
    return xp.where(bottom == 0, 0, top / xp.where(bottom == 0, 1, bottom))


def root(values: Any) -> Any:
    """The square root, with a gradient of 0 at 0."""
    xp = namespace(values)
    return xp.where(values <= 0, 0, xp.sqrt(xp.where(values <= 0, 1, values)))
