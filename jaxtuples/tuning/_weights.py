"""What to match on, learnt from a pilot or from a process."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxtuples._checks import covariate_matrix, finite, floating, one_per_unit, whole_number
from jaxtuples._compiling import HOT, ONCE, jit_with, lenient
from jaxtuples._kernels.linear import deviations, safe_divide, standardize
from jaxtuples.contrasts import ContrastLike, as_contrast
from jaxtuples.designs import Arms
from jaxtuples.dgps import Process
from jaxtuples.tuning._relaxation import relaxed_variance, soft_blocks, spread_among_mates

Parameters = TypeVar("Parameters")

FEWEST_PILOT_UNITS = 20
_PILOT_BLOCK, _PILOT_BATCH = 5, 512
_PRIOR = 0.15  # The cost of a squared log weight, against half the units times the log variance.
_FEWEST_DRAWN = 1024


@lenient
def fit_weights(
    x: Float[ArrayLike, "units ..."], y: Float[ArrayLike, " units"]
) -> Float[Array, " covariates"]:
    """Weights that make a pilot's outcomes alike within blocks matched on `x * weights`.

    Match with `metric="euclidean"`. The weights undo the covariates' scales, and stay at one over
    the standard deviations unless the fit is better than noise alone would give.
    """
    x, y = checked_pilot(x, y)
    # Every batch takes rows from the whole pilot, and the last ones wrap round to fill it.
    batches = -(-len(x) // _PILOT_BATCH)
    rows = (np.arange(batches * -(-len(x) // batches)) % len(x)).reshape(-1, batches).T
    data = _batches(x, y, rows)
    return _trusted(_minimize(_pilot_loss, floating(np.zeros(x.shape[1], x.dtype)), data), x, data)


@lenient
def fit_embedding(
    key: PRNGKeyArray,
    dgp: Process,
    contrast: ContrastLike,
    *,
    units: int,
    start: Any = None,
    arms: Arms | None = None,
    replicates: int = 1,
) -> Any:
    """The embedding with the least summed variance of the contrasts, on draws from `dgp`.

    It is a vector of weights, unless `start` gives a matrix or an Equinox module to improve.
    Pass it to `MatchedTuples(embedding=...)`.
    """
    keys = jax.random.split(key, -(-_FEWEST_DRAWN // whole_number("units", units)))
    samples = jax.vmap(lambda key: dgp(key, units).sample)(keys)
    scales = safe_divide(1, deviations(samples.covariates.reshape(len(keys) * units, -1)))
    contrast = as_contrast(contrast, dgp.arms)

    def loss(parameters: Any, samples: Any) -> Array:
        embedding = scales * jnp.exp(parameters) if start is None else parameters
        options = {"embedding": embedding, "arms": arms, "replicates": replicates}
        each = lax.map(lambda s: relaxed_variance(dgp, contrast, covariates=s, **options), samples)
        return jnp.log(jnp.trace(each.mean(0)))

    if start is not None:
        return _minimize(loss, start if callable(start) else floating(start), samples)
    logs = _minimize(loss, jnp.zeros_like(scales), samples)
    return scales * jnp.exp(logs - logs.max())


def checked_pilot(x: Any, y: Any) -> tuple[Float[Array, "units p"], Float[Array, " units"]]:
    """A pilot that something can be learnt from."""
    x, y = covariate_matrix(x), floating(y)
    one_per_unit("y", y, len(x))
    finite("y", y)
    if len(x) < (fewest := max(FEWEST_PILOT_UNITS, 2 * x.shape[1])):
        raise ValueError(
            f"The pilot is too small: it has {len(x)} units, and needs at least {fewest}. "
            "Use more units or fewer covariates."
        )
    for name, values in (("outcome has", y), ("covariates have", x)):
        if not np.ptp(np.asarray(values), axis=0).any():
            raise ValueError(f"The pilot's {name} no variation. Check that the columns are right.")
    return x, y.astype(x.dtype)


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
    def batch(data: tuple[Array, Array]) -> Array:
        sharing = soft_blocks(data[0] * jnp.exp(logs), _PILOT_BLOCK)
        return spread_among_mates(sharing, data[1][:, None])

    return lax.map(jax.checkpoint(batch), data).mean()


def _pilot_loss(logs: Float[Array, " p"], data: tuple[Array, Array]) -> Float[Array, ""]:
    penalty = 2 * _PRIOR * ((logs - logs.mean()) ** 2).sum() / data[1].size
    return jnp.log(_unexplained(logs, data) + 1e-4) + penalty


def _minimize(loss: Callable[[Parameters, Any], Array], start: Parameters, data: Any) -> Parameters:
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
