"""A process made from a user's function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxtuples._checking.shapes import unrounded, whole_number
from jaxtuples.dgps._process import Process
from jaxtuples.dgps._sources import Gaussian, Noises, Resampled, Sample, Source


class FromFunction(Process):
    """A process whose outcomes are given by a function of yours.

    JAX *traces* the function: it calls it once with stand-ins for the arrays, and compiles what it
    sees. So write it with `jax.numpy`, and take all randomness from `noise`.

    Args:
        function: It is called as `function(x, arm, noise, **parameters)`. `x` has shape
            (units, covariates). `arm`, the standard normal `noise` and the result have shape
            (units,).
        arms: The number of arms.
        covariates: A number of independent standard normals, a table whose rows are resampled, or
            a `Source`.
        parameters: Further arguments, by name. They are traced too, so other values need no new
            compilation, and gradients can be taken in them.
        means: The true arm means, of shape (arms,). By default they are found by integration.
        noises: The number of independent noises of each unit. With several, `noise` has shape
            (units, noises).
        per: For a ratio metric, a function with the same arguments that gives each unit's
            denominator.
    """

    function: Callable[..., Float[Array, " units"]]
    source: Source
    parameters: dict[str, PyTree[Array | np.ndarray]]
    known_means: Float[Array | np.ndarray, " arms"] | None
    arms: int = eqx.field(static=True)
    _per: Callable[..., Float[Array, " units"]] | None = None

    def __init__(
        self,
        function: Callable[..., Float[Array, " units"]],
        *,
        arms: int,
        covariates: int | Float[ArrayLike, "rows ..."] | Source = 1,
        parameters: dict[str, Any] | None = None,
        means: Float[ArrayLike, " arms"] | None = None,
        noises: int = 1,
        per: Callable[..., Float[Array, " units"]] | None = None,
    ):
        if per is not None and not callable(per):
            raise TypeError(f"per must be a function of x, arm and noise, not {per!r}.")
        self.function, self._per = function, per
        self.arms = whole_number("arms", arms, least=2)
        if isinstance(covariates, Source):
            self.source = covariates
        else:
            self.source = (
                Gaussian(covariates) if isinstance(covariates, int) else Resampled(covariates)
            )
        if whole_number("noises", noises) > 1:
            self.source = Noises(self.source, int(noises))
        self.parameters = jax.tree.map(unrounded, parameters or {})
        self.known_means = None if means is None else unrounded(means)

    def outcomes(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"]:
        return self._apply(self.function, sample, arm)

    def per(self, sample: Sample, arm: Int[Array, " units"]) -> Float[Array, " units"] | None:
        return None if self._per is None else self._apply(self._per, sample, arm)

    @property
    def _has_per(self) -> bool:
        return self._per is not None or type(self).per is not FromFunction.per

    @property
    def integrates(self) -> bool:
        return self.known_means is None

    def means(self) -> Float[Array, " arms"]:
        return super().means() if self.known_means is None else jnp.asarray(self.known_means)

    def _apply(self, function: Callable[..., Array], sample: Sample, arm: Array) -> Array:
        parameters = jax.tree.map(jnp.asarray, self.parameters)
        return function(sample.covariates, arm, sample.noise, **parameters)
