"""Who is near whom, smoothly enough to have a gradient."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtuples._kernels.linear import centre, matmul, safe_divide

TEMPERATURE, STEPS = 0.3, 12
_FREEZING = 0.1  # The temperature at which given blocks begin to hold.
_LEAST_SCALE = 1e-3  # Of the total variance. Duplicates alone would give a scale of zero.


@eqx.filter_jit
def soft_mates(
    x: Float[Array, "units p"],
    mates: int,
    temperature: Float[Array, ""],
    steps: int,
    blocks: Int[Array, "blocks size"] | None,
) -> Float[Array, "units units"]:
    """The degree to which each two rows are mates, where every row has `mates` in all."""
    x = centre(x)
    norms, others = (x**2).sum(1), ~jnp.eye(len(x), dtype=bool)
    distances = norms[:, None] + norms - 2 * matmul(x, x.T)
    nearest = -lax.top_k(jnp.where(others, -distances, -jnp.inf), mates)[0]
    scale = nearest.mean() + _LEAST_SCALE * norms.mean()
    distances = safe_divide(distances, scale)
    if blocks is not None:
        block = jnp.argsort(blocks.ravel()) // (mates + 1)
        distances += jnp.where(block[:, None] == block, -1, 1) * (_FREEZING / temperature) ** 2

    remote = jnp.where(others, distances, jnp.inf)

    def sharing(prices: Array, heat: Array) -> Array:
        logits = (prices[:, None] + prices - distances) / heat
        return jnp.where(others, jax.nn.sigmoid(logits), 0)

    @jax.checkpoint
    def adjust(prices: Array, heat: Array) -> tuple[Array, None]:
        # Half of a Sinkhorn step, since both ends of an edge take it.
        demand = jnp.log(sharing(prices, heat).sum(1) + 1e-6)
        # A remote unit's demand underflows, and then its best offer says how far it has to go.
        best = (prices + (prices - remote).max(1)) / heat
        return prices + heat * (
            math.log(mates) - jnp.minimum(demand, best + math.log(len(x)))
        ) * 0.7, None

    # Cooling from 1 lets the prices travel far while that is still quick.
    cooling = jnp.maximum(1 - jnp.arange(steps) / (0.7 * steps), 0).astype(x.dtype)
    heats = temperature * jnp.maximum(1 / temperature, 1) ** cooling
    start = safe_divide(nearest.mean(1), scale) / 2
    return sharing(lax.scan(adjust, start, heats.astype(x.dtype))[0], temperature)


def spread_among_mates(
    sharing: Float[Array, "units units"], values: Float[Array, "units columns"]
) -> Float[Array, "columns columns"]:
    """Half the mean outer product of the gaps between mates: a within-block covariance."""
    own = values * sharing.sum(1, keepdims=True)
    return matmul(values.T, own - matmul(sharing, values)) / sharing.sum()
