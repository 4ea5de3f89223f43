"""Fixed points that stand for a normal distribution in an integral."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int


def normal_quadrature(
    count: int, shift: Float[ArrayLike, "..."] = 0.5
) -> tuple[Float[Array, "count ..."], Float[Array, "count ..."]]:
    """Evenly spaced nodes for a standard normal, which unlike Gauss-Hermite cope with kinks."""
    steps = jnp.add.outer(jnp.arange(count, dtype=float) - count / 2, jnp.asarray(shift))
    nodes = steps * (16 / count)
    weights = jnp.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum(0)


def normal_points(count: int, dimensions: int) -> Float[Array, "count dimensions"]:
    """Equally weighted Sobol points, with unit variance. `count` is a power of two."""
    from scipy import special, stats  # Slow to import, and rarely needed.

    nodes = special.ndtri(stats.qmc.Sobol(dimensions, scramble=False).random(count) + 0.5 / count)
    return jnp.asarray(nodes / nodes.std(0))


def normal_lattice(
    index: Int[Array, "*shape"], dimensions: int
) -> Float[Array, "*shape dimensions"]:
    """Points of a Kronecker sequence. Any run of them is spread evenly over a standard normal."""
    root = 2.0
    for _ in range(64):  # The golden ratio of this many dimensions.
        root = (1 + root) ** (1 / (dimensions + 1))
    steps = (root ** -np.arange(1.0, dimensions + 1) * 2**32).astype(np.uint32) | 1
    cells = (index[..., None].astype(jnp.uint32) + 1) * steps >> 9
    return 2**0.5 * jax.lax.erf_inv((cells.astype(float) + 0.5) * 2.0**-22 - 1)
