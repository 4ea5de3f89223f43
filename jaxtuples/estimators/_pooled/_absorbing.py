"""Regressors less their group's mean, which is all that a regression needs of the groups."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import column_means, matmul, row_sums, safe_divide
from jaxtuples.estimators._base import sum_by

_ENTRIES_AT_ONCE, _FEWEST_ROWS = 2**19, 512


class Rows(NamedTuple):
    """Each row's group, 1 if it counts and otherwise 0, and what its regressors are made of."""

    group: Int[Array, " rows"]
    counts: Float[Array, " rows"]
    source: Any


class Absorbed(NamedTuple):
    """The groups' sizes and means, and the products of what is left within them."""

    sizes: Float[Array, " groups"]
    x_means: Float[Array, "groups p"]
    y_means: Float[Array, " groups"]
    gram: Float[Array, "p p"]
    cross: Float[Array, " p"]
    squares_left: Callable[[Float[Array, " p"]], Float[Array, ""]]

    @property
    def spare(self) -> Float[Array, ""]:
        """The degrees of freedom within the groups."""
        return jnp.maximum(self.sizes - 1, 0).sum()


def absorb(
    rows: Rows, columns: Callable[[Any], Float[Array, "_ p"]], y: Float[Array, " rows"], groups: int
) -> Absorbed:
    """Take out the means of any groups. A long table's regressors exist only a tile at a time."""
    width = jax.eval_shape(columns, rows.source).shape[1]
    tiles = _Tiles(len(y), max(_ENTRIES_AT_ONCE // width, _FEWEST_ROWS))
    sizes = sum_by(rows.counts, rows.group, groups)
    y_means = safe_divide(sum_by(rows.counts * y, rows.group, groups), sizes)
    y = rows.counts * (y - take(y_means, rows.group))

    def add_to_groups(totals: Array, tile: Rows) -> Array:
        return totals.at[tile.group].add(tile.counts[:, None] * columns(tile.source))

    totals = tiles.fold(add_to_groups, jnp.zeros((groups, width), y.dtype), rows)
    x_means = safe_divide(totals, sizes[:, None])

    def centred(tile: Rows) -> Array:
        return tile.counts[:, None] * (columns(tile.source) - take(x_means, tile.group))

    def add_products(sums: tuple[Array, Array], part: tuple[Rows, Array]) -> tuple[Array, Array]:
        x = centred(part[0])
        return sums[0] + matmul(x.T, x), sums[1] + matmul(part[1], x)

    def squares_left(slopes: Array) -> Array:
        def add(total: Array, part: tuple[Rows, Array]) -> Array:
            return total + ((part[1] - matmul(centred(part[0]), slopes)) ** 2).sum()

        return tiles.fold(add, jnp.zeros((), y.dtype), (rows, y))

    start = jnp.zeros((width, width), y.dtype), jnp.zeros(width, y.dtype)
    gram, cross = tiles.fold(add_products, start, (rows, y))
    return Absorbed(sizes, x_means, y_means, gram, cross, squares_left)


def absorb_equal(x: Float[Array, "size p"], y: Float[Array, "blocks size"]) -> Absorbed:
    """The same for a table of blocks that all have the regressors `x`."""
    (blocks, size), x_means = y.shape, x.mean(0)
    y_means = row_sums(y) / size
    x, y = x - x_means, y - y_means[:, None]
    return Absorbed(
        sizes=jnp.full(blocks, size, y.dtype),
        x_means=jnp.broadcast_to(x_means, (blocks, len(x_means))),
        y_means=y_means,
        gram=blocks * matmul(x.T, x),
        cross=blocks * matmul(column_means(y), x),
        squares_left=lambda slopes: ((y - matmul(x, slopes)) ** 2).sum(),
    )


@dataclasses.dataclass(frozen=True)
class _Tiles:
    rows: int
    longest: int

    def fold(self, step: Callable[[Any, Any], Any], start: Any, table: Any) -> Any:
        """`step` on each tile in turn. The rows that fill up the last are zero, so do not count."""
        if (count := -(-self.rows // self.longest)) == 1:
            return step(start, table)

        def cut(values: Array) -> Array:
            padding = [(0, -self.rows % count)] + [(0, 0)] * (values.ndim - 1)
            return jnp.pad(values, padding).reshape(count, -1, *values.shape[1:])

        tiles = jax.tree.map(cut, table)
        return lax.scan(lambda state, tile: (step(state, tile), None), start, tiles)[0]
