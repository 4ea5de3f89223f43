"""Fixed points that stand for a normal distribution in an integral."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def normal_quadrature(count: int) -> tuple[Float[Array, " count"], Float[Array, " count"]]:
    """The midpoint rule for a standard normal, which unlike Gauss-Hermite copes with kinks."""
    nodes = (np.arange(count) + 0.5) * 16 / count - 8
    weights = np.exp(-(nodes**2) / 2)
    return jnp.asarray(nodes), jnp.asarray(weights / weights.sum())


def normal_points(count: int, dimensions: int) -> Float[Array, "count dimensions"]:
    """Equally weighted Sobol points, with unit variance. `count` is a power of two."""
    from scipy import special, stats  # Slow to import, and rarely needed.

    nodes = special.ndtri(stats.qmc.Sobol(dimensions, scramble=False).random(count) + 0.5 / count)
    return jnp.asarray(nodes / nodes.std(0))
