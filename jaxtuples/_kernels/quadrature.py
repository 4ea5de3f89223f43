"""Fixed points that stand for a normal distribution in an integral."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def normal_quadrature(
    count: int, shift: Float[ArrayLike, "..."] = 0.5
) -> tuple[Float[Array, "count ..."], Float[Array, "count ..."]]:
    """Evenly spaced nodes for a standard normal, which unlike Gauss-Hermite cope with kinks."""
    nodes = jnp.add.outer(jnp.arange(count, dtype=float) - count / 2, jnp.asarray(shift)) * (
        16 / count
    )
    weights = jnp.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum(0)


def normal_points(count: int, dimensions: int) -> Float[Array, "count dimensions"]:
    """Equally weighted Sobol points, with unit variance. `count` is a power of two."""
    from scipy import special, stats  # Slow to import, and rarely needed.

    nodes = special.ndtri(stats.qmc.Sobol(dimensions, scramble=False).random(count) + 0.5 / count)
    return jnp.asarray(nodes / nodes.std(0))
