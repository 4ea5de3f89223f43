"""A contrast that involves only the runs of a fraction."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtuples._fractions import Fraction
from jaxtuples.contrasts._contrast import Contrast


class OnRuns(Contrast):
    """`inner` on the fraction's runs, and no weight on the other arms."""

    inner: Contrast
    fraction: Fraction = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape[0], 2**self.fraction.factors

    @property
    def names(self) -> Sequence[str]:
        return self.inner.names

    @property
    def matrix(self) -> Float[Array, "contrasts arms"]:
        weights = self.inner.matrix
        return jnp.zeros(self.shape, weights.dtype).at[:, self.fraction.arms].set(weights)

    def _on_host(self) -> Float[np.ndarray, "contrasts arms"]:
        inner = self.inner._on_host()
        weights = np.zeros(self.shape, inner.dtype)
        weights[:, self.fraction.arms] = inner
        return weights

    def __call__(self, values: Float[Array, "*batch arms"]) -> Float[Array, "*batch contrasts"]:
        return self.inner(values[..., self.fraction.arms])

    def on(self, fraction: Fraction) -> tuple[Contrast, Bool[ArrayLike, ""]]:
        return (self.inner, False) if fraction == self.fraction else super().on(fraction)
