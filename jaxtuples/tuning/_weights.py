"""What to match on, learnt from a process."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxtuples._checks import floating, whole_number
from jaxtuples._compiling import lenient
from jaxtuples._kernels.linear import deviations, safe_divide
from jaxtuples._minimize import minimize
from jaxtuples.contrasts import ContrastLike, as_contrast
from jaxtuples.designs import Arms
from jaxtuples.dgps import Process
from jaxtuples.tuning._relaxation import relaxed_variance

_FEWEST_DRAWN = 1024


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
        return minimize(loss, start if callable(start) else floating(start), samples)
    logs = minimize(loss, jnp.zeros_like(scales), samples)
    return scales * jnp.exp(logs - logs.max())
