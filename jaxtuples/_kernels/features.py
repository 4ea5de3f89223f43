"""Columns made from covariates."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtuples._kernels.linear import standardize

Features = Literal["quadratic"] | Callable[[Array], Array] | None


def check_features(features: Features) -> None:
    """Refuse what is no feature map."""
    if not (features is None or callable(features) or str(features) == "quadratic"):
        raise ValueError(
            f"features must be 'quadratic' or a function of one unit's row, not {features!r}."
        )


def expand(x: Float[Array, "units p"], features: Features) -> Float[Array, "units features"]:
    """`x`, `x` with its squares and products, or a function of each row."""
    if features is None:
        return x
    if callable(features):
        return jax.vmap(features)(x).reshape(len(x), -1).astype(x.dtype)
    scaled, (first, second) = standardize(x), np.triu_indices(x.shape[1])
    return jnp.hstack([scaled, scaled[:, first] * scaled[:, second]])
