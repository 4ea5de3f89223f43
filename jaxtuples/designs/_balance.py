"""How alike the arms are."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._compiling import ONCE, jit_with
from jaxtuples._kernels.linear import safe_divide, standardize


@jit_with(ONCE)
def balance(
    x: Float[ArrayLike, "units covariates"], arm: Int[ArrayLike, " units"], arms: int
) -> tuple[Float[Array, "arms covariates"], Float[Array, " covariates"]]:
    """Each arm's means, and each covariate's largest gap between arms in standard deviations."""
    x = jnp.asarray(x)

    def means(values: Array) -> Array:
        sizes = jnp.bincount(arm, length=arms)[:, None]
        return safe_divide(jax.ops.segment_sum(values, arm, arms), sizes)

    return means(x), jnp.ptp(means(standardize(x)), 0)
