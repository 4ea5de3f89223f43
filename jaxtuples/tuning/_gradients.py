"""A random loss and its gradient, estimated from one key."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtuples._kernels.linear import matmul
from jaxtuples._kernels.normal import normal
from jaxtuples._kernels.threefry import split

FlatLoss = Callable[[Float[Array, " p"], PRNGKeyArray], Float[Array, ""]]


def exact(
    loss: FlatLoss, point: Float[Array, " p"], key: PRNGKeyArray, draws: int
) -> tuple[Float[Array, ""], Float[Array, " p"]]:
    """The mean of some draws of the loss, and its derivative."""

    def mean(point: Array) -> Array:
        if draws == 1:  # Batching would turn the loss's branches into selections.
            return loss(point, key)
        return jax.vmap(loss, (None, 0))(point, split(key, draws)).mean()

    return jax.value_and_grad(mean)(point)


def smoothed(
    loss: FlatLoss,
    point: Float[Array, " p"],
    key: PRNGKeyArray,
    draws: int,
    scale: Float[Array, ""],
) -> tuple[Float[Array, ""], Float[Array, " p"]]:
    """Unbiased for `E loss(point + scale e)`, with standard normal `e`, and for its gradient.

    Each draw probes both sides of the point with one key, which cancels most of the noise.
    """
    keys = split(key, draws + 1)
    directions = normal(keys[0], (draws, len(point)), point.dtype)
    probes = point + scale * jnp.concatenate([directions, -directions])
    ahead, behind = jax.vmap(loss)(probes, jnp.concatenate([keys[1:]] * 2)).reshape(2, draws)
    return (ahead + behind).mean() / 2, matmul(ahead - behind, directions) / (2 * scale * draws)
