"""Minimising a smooth loss, from the host."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxtuples._compiling import HOT, jit_with

Parameters = TypeVar("Parameters")


def descend(loss: Callable[[Parameters, Any], Array], start: Parameters, data: Any) -> Parameters:
    """L-BFGS over the floating-point leaves of `start`."""
    from scipy import optimize  # Slow to import.

    arrays, rest = eqx.partition(start, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(arrays)

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        parameters = eqx.combine(unravel(jnp.asarray(point, flat.dtype)), rest)
        value, gradient = _value_and_gradient(loss, parameters, data)
        return float(value), np.asarray(gradient, float)

    options = {"maxiter": 50, "maxfun": 80, "ftol": 1e-4}
    best = optimize.minimize(
        objective, np.asarray(flat, float), jac=True, method="L-BFGS-B", options=options
    )
    if not np.isfinite(best.fun):
        raise ValueError("The variance is not finite. Check the process and the embedding.")
    return eqx.combine(unravel(jnp.asarray(best.x, flat.dtype)), rest)


@jit_with(HOT)
def _value_and_gradient(
    loss: Callable[..., Array], parameters: Any, data: Any
) -> tuple[Array, Array]:
    value, gradient = eqx.filter_value_and_grad(loss)(parameters, data)
    return value, ravel_pytree(gradient)[0]
