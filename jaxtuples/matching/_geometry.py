"""Coordinates in which the chosen metric is Euclidean, and costs between them."""

import functools
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtuples._kernels.fusion import unfused
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import centre, matmul, safe_divide, whiten
from jaxtuples._system.platforms import by_platform

Embedding = Float[Array, "covariates ..."] | Callable[[Array], Array]

FORBIDDEN = 1e30
MOST_COLUMNS_UNROLLED = 12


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


def centres(
    points: Float[Array, "units p"],
    strata: Int[Array, " units"] | None,
    groups: Int[Array, "groups size"],
) -> tuple[Float[Array, "groups p"], Int[Array, " groups"] | None]:
    """Each group's mean and stratum, by which groups are matched as units are."""
    return take(points, groups).mean(1), None if strata is None else take(strata, groups[:, 0])


def sum_over_columns(
    term: Callable[..., Array], start: Float[Array, "m n"], *tables: Float[Array, "_ p"]
) -> Float[Array, "m n"]:
    """`start` plus the sum of `term(*columns)`, with no array that has an axis for the columns."""

    def unrolled(columns: Sequence[Iterable[Array]]) -> Array:
        return sum((term(*column) for column in zip(*columns, strict=True)), start)

    def transposed() -> Array:
        columns = unfused(lambda *tables: [table.T for table in tables], *tables)
        if len(columns[0]) <= MOST_COLUMNS_UNROLLED:
            return unrolled(columns)
        total, _ = lax.scan(lambda part, each: (part + term(*each), None), start, columns, unroll=4)
        return total

    def sliced() -> Array:  # A GPU would write out the transposes, and a loop's total in each step.
        return unrolled([jnp.unstack(table, axis=1) for table in tables])

    return by_platform(cpu=transposed, default=sliced)


def costs(points: Float[Array, "n p"], strata: Int[Array, " n"] | None) -> Float[Array, "n n"]:
    """Squared distances, with a barrier between strata."""
    own, barriers = jnp.arange(len(points)), jnp.zeros((len(points),) * 2, points.dtype)
    if strata is not None:
        barriers += (strata[:, None] != strata) * _barrier(points)
    total = sum_over_columns(lambda column: (column[:, None] - column) ** 2, barriers, points)
    return total.at[own, own].set(FORBIDDEN)


def rows_of_costs(
    points: Float[Array, "n p"], strata: Int[Array, " n"] | None, own: Int[Array, " rows"]
) -> Float[Array, "rows n"]:
    """`costs(points, strata)[own]`, without the table."""
    total = ((take(points, own)[:, None] - points) ** 2).sum(2)
    if strata is not None:
        total += (take(strata, own)[:, None] != strata) * _barrier(points)
    return jnp.where(own[:, None] == jnp.arange(len(points)), FORBIDDEN, total)


def _barrier(points: Float[Array, "n p"]) -> Float[Array, ""]:
    """More than any exchange of partners can save."""
    return 256 * (points**2).sum(1).max() + 1e-20
