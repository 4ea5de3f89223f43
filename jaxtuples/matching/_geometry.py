"""Coordinates in which the chosen metric is Euclidean, and costs between them."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtuples._kernels.fusion import unfused
from jaxtuples._kernels.linear import centre, matmul, safe_divide, whiten

Embedding = Float[Array, "covariates ..."] | Callable[[Array], Array]

FORBIDDEN = 1e30
_MOST_COLUMNS_UNROLLED = 12


def embed(x: Float[Array, "units covariates"], embedding: Embedding | None) -> Array:
    """`x` times weights or a matrix, or with a function applied to each row."""
    if embedding is None:
        return x
    if callable(embedding):
        return jax.vmap(embedding)(x).reshape(len(x), -1)
    if embedding.ndim not in (1, 2) or len(embedding) != x.shape[1]:
        raise ValueError(
            f"The embedding must have shape ({x.shape[1]},) or ({x.shape[1]}, features) for "
            f"{x.shape[1]} covariates, not {embedding.shape}."
        )
    return x * embedding if embedding.ndim == 1 else matmul(x, embedding)


@functools.partial(jax.jit, static_argnames="metric")
def coordinates(x: Float[Array, "units p"], metric: str) -> Float[Array, "units p"]:
    """Centred points of moderate size. NaN, which the caller reports, must not reach an index."""
    x = jnp.where(jnp.isfinite(x), x, 0).astype(jnp.promote_types(x.dtype, jnp.float32))
    if metric == "mahalanobis":
        return whiten(x)[0]
    centred = centre(x)
    return safe_divide(centred, jnp.abs(centred).max())


def sum_over_columns(
    term: Callable[..., Array], start: Float[Array, "m n"], *tables: Float[Array, "_ p"]
) -> Float[Array, "m n"]:
    """`start` plus the sum of `term(*columns)`, with no array that has an axis for the columns."""
    columns = unfused(lambda *tables: [table.T for table in tables], *tables)
    if len(columns[0]) <= _MOST_COLUMNS_UNROLLED:
        return sum((term(*column) for column in zip(*columns, strict=True)), start)
    return lax.scan(lambda total, column: (total + term(*column), None), start, columns, unroll=4)[
        0
    ]


def costs(points: Float[Array, "n p"], strata: Int[Array, " n"] | None) -> Float[Array, "n n"]:
    """Squared distances. Crossing strata costs more than any exchange of partners can save."""
    own, barriers = jnp.arange(len(points)), jnp.zeros((len(points),) * 2, points.dtype)
    if strata is not None:
        barriers += (strata[:, None] != strata) * (256 * (points**2).sum(1).max() + 1e-20)
    total = sum_over_columns(lambda column: (column[:, None] - column) ** 2, barriers, points)
    return total.at[own, own].set(FORBIDDEN)
