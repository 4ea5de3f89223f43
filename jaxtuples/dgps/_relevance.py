"""Which of a pilot's covariates matter for its outcome."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxtuples._checking.shapes import finite, floating, is_traced, one_per_unit
from jaxtuples._compiling import ONCE, jit_with, lenient
from jaxtuples._kernels.linear import deviations, safe_divide, standardize
from jaxtuples._kernels.mates import STEPS, TEMPERATURE, soft_mates, spread_among_mates
from jaxtuples.dgps._descent import descend

FEWEST_PILOT_UNITS = 20
_PILOT_BLOCK, _PILOT_BATCH = 5, 512
_PRIOR = 0.15  # The cost of a squared log weight, against half the units times the log variance.


@lenient
def fit_weights(
    x: Float[ArrayLike, "units ..."], y: Float[ArrayLike, " units"]
) -> Float[Array, " covariates"]:
    """Weights for the covariates that make a pilot's outcomes alike within matched blocks.

    The weights undo the covariates' scales, and stay at one over the standard deviations unless the
    fit is better than noise alone would give. The fit runs on the host.

    Args:
        x: The pilot's covariates, of shape (units,) or (units, covariates). It needs at least 20
            units, and two for each covariate.
        y: Its outcomes, of shape (units,).

    Returns:
        A weight for each covariate. Give them to a matched design as its `embedding`, or match on
        `x * weights` with `metric="euclidean"`.
    """
    is_single = getattr(x, "dtype", None) == np.float32
    # Centred first, so that columns far from zero keep their digits in any precision.
    x, y = (
        floating((values - values[0]).astype(np.float32 if is_single else float))
        for values in checked_pilot(x, y)
    )
    # Every batch takes rows from the whole pilot, and the last ones wrap round to fill it.
    batches = -(-len(x) // _PILOT_BATCH)
    rows = (np.arange(batches * -(-len(x) // batches)) % len(x)).reshape(-1, batches).T
    data = _batches(x, y, rows)
    return _trusted(descend(_pilot_loss, floating(np.zeros(x.shape[1], x.dtype)), data), x, data)


def checked_pilot(
    x: Any, y: Any
) -> tuple[Float[np.ndarray, "units p"], Float[np.ndarray, " units"]]:
    """A pilot that something can be learnt from, with all of its digits."""
    if is_traced((x, y)):
        raise ValueError(
            "A pilot is fitted on the host, so x and y cannot be traced. Make them NumPy arrays "
            "outside jit, vmap and grad."
        )
    x, y = np.asarray(x, float), np.asarray(y, float)
    if x.ndim not in (1, 2) or not x.size:
        raise ValueError(
            f"Covariates must have shape (units,) or (units, covariates), not {x.shape}."
        )
    x = x.reshape(len(x), -1)
    one_per_unit("y", y, len(x))
    finite("Covariates", x)
    finite("y", y)
    if len(x) < (fewest := max(FEWEST_PILOT_UNITS, 2 * x.shape[1])):
        raise ValueError(
            f"The pilot is too small: it has {len(x)} units, and needs at least {fewest}. "
            "Use more units or fewer covariates."
        )
    for name, values in (("outcome has", y), ("covariates have", x)):
        if not np.ptp(values, axis=0).any():
            raise ValueError(f"The pilot's {name} no variation. Check that the columns are right.")
    return x, y


@jit_with(ONCE)
def _batches(x: Array, y: Array, rows: np.ndarray) -> tuple[Array, Array]:
    return standardize(x)[rows], standardize(y)[rows]


@jit_with(ONCE)
def _trusted(logs: Float[Array, " p"], x: Array, data: tuple[Array, Array]) -> Float[Array, " p"]:
    # For noise, the explained share has this SD, and the search adds about the root of p of them.
    evidence = (1 - _unexplained(logs, data)) / (2 / (len(x) * (_PILOT_BLOCK - 1))) ** 0.5
    trust = jnp.clip((evidence - x.shape[1] ** 0.5 - 1) / 2, 0, 1)
    return safe_divide(jnp.exp(trust * (logs - logs.max())), deviations(x))


@jax.jit
def _unexplained(logs: Float[Array, " p"], data: tuple[Array, Array]) -> Float[Array, ""]:
    heat = jnp.asarray(TEMPERATURE, logs.dtype)

    def batch(data: tuple[Array, Array]) -> Array:
        sharing = soft_mates(data[0] * jnp.exp(logs), _PILOT_BLOCK - 1, heat, STEPS, None)
        return spread_among_mates(sharing, data[1][:, None])

    return lax.map(jax.checkpoint(batch), data).mean()


def _pilot_loss(logs: Float[Array, " p"], data: tuple[Array, Array]) -> Float[Array, ""]:
    penalty = 2 * _PRIOR * ((logs - logs.mean()) ** 2).sum() / data[1].size
    return jnp.log(_unexplained(logs, data) + 1e-4) + penalty
