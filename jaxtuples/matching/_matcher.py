"""Choosing a method, and sharing its work among block sizes."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._checking.choices import METHODS, METRICS, Method, Metric
from jaxtuples._checking.shapes import (
    block_count,
    covariate_matrix,
    floating,
    is_traced,
    one_of,
    one_per_unit,
    whole_number,
)
from jaxtuples._compiling import UNSPLIT, jit_with
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.sorting import argsort
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.matching._axes import Axes, find_axes
from jaxtuples.matching._exact import optimal_pairs
from jaxtuples.matching._geometry import centres, coordinates, embed
from jaxtuples.matching._pairing import search_pairs
from jaxtuples.matching._quick_tree import Cut, QuickTree
from jaxtuples.matching._split import split_blocks
from jaxtuples.matching._strips import strip_blocks
from jaxtuples.matching._tree import Tree

_MOST_UNITS = {"polished": 16_384, "pairing": 16_384, "refined": 16_384, "exact": 2_000}
_MOST_UNITS_TO_REFINE = 4096
_SMALLEST_TO_REFINE = 8
# What each meaning of "auto" takes: as a rule, for large blocks, and for large samples. Old
# checkpoints resume under "auto_1".
_AUTOMATIC = {"auto": ("quick", "polished", "quick"), "auto_1": ("pairing", "refined", "split")}


def blocks(
    x: Float[ArrayLike, "units ..."],
    size: int,
    *,
    method: Method = "auto",
    metric: Metric = "mahalanobis",
    strata: Any = None,
) -> Int[Array, "blocks size"]:
    """Group the units into blocks of similar ones.

    Matching tries to minimise the squared distances within blocks. It takes no key, so the same
    covariates always give the same blocks.

    Args:
        x: The covariates, of shape (units,) or (units, covariates).
        size: The number of units in a block, which must divide the number of units.
        method: The algorithm. `"auto"` takes `"sort"` for one covariate. With more it takes
            `"quick"`, which pairs units and then pairs of them, or for blocks of 8 or more in up to
            4,096 units `"polished"`, which then swaps units between blocks. `"strips"` only sorts,
            which is much quicker, and nearly as good on two or three covariates without long
            tails. The guide to matching describes the others.
        metric: `"mahalanobis"` ignores the covariates' scales and correlations, and `"euclidean"`
            takes the covariates as they are.
        strata: A label for each unit. No block mixes strata, so each must fill whole blocks.

    Returns:
        A row of unit indices for each block. The rows are in *matched order*: blocks 0 and 1 are
        close, then 2 and 3, and so on. Under `jax.jit`, covariates with NaN or strata that do not
        fill their blocks give -1 throughout.

    Example:
        ```python
        import jaxtuples as jt

        ages = [34.0, 71.0, 38.0, 69.0]
        print(jt.matching.blocks(ages, 2))  # Units 0 and 2, then 3 and 1.
        ```
    """
    size = whole_number("size", size)
    return _blocks(Matcher(method, metric, None, strata, size), covariate_matrix(x), size)


def resolve(method: str, units: int, covariates: int, size: int) -> str:
    """The method that will run, if it can."""
    if method in _AUTOMATIC:
        usual, for_large_blocks, for_large_samples = _AUTOMATIC[method]
        if covariates == 1:
            return "sort"
        if units > _MOST_UNITS_TO_REFINE:
            return for_large_samples
        return for_large_blocks if size >= _SMALLEST_TO_REFINE else usual
    if method == "sort" and covariates != 1:
        raise ValueError(
            f"Sorting needs one covariate, not {covariates}. Use method 'auto', or match on one "
            "of them. Give only that one, or in jaxtuples.designs pass embedding=lambda x: x[0]."
        )
    if units > _MOST_UNITS.get(method, units):
        raise ValueError(
            f"Method {method!r} takes at most {_MOST_UNITS[method]:,} units, not {units:,}. "
            "Use method 'auto', 'quick' or 'split'."
        )
    return method


class Matcher(eqx.Module):
    """How to match, whatever the block size. Equal matchers share their work in `simulate`."""

    embedding: Any
    strata: Int[Array, " units"] | Callable[[Array], Any] | None
    method: str = eqx.field(static=True)
    metric: str = eqx.field(static=True)

    def __init__(self, method: str, metric: str | None, embedding: Any, strata: Any, size: int):
        if metric is None:  # Mahalanobis distance would undo a linear embedding.
            metric = "mahalanobis" if embedding is None else "euclidean"
        if method not in tuple(_AUTOMATIC):
            one_of("method", method, METHODS)
        one_of("metric", metric, METRICS)
        self.method, self.metric = method, metric
        self.embedding = (
            embedding if embedding is None or callable(embedding) else floating(embedding)
        )
        self.strata = strata if strata is None or callable(strata) else stratum_codes(strata, size)


class Matching:
    """One sample's blocks, of whichever sizes are asked for.

    Naming those `sizes` in advance saves compiling and work, and changes no block.
    """

    def __init__(
        self, matcher: Matcher, x: Float[Array, "units covariates"], sizes: Collection[int] = ()
    ):
        self._matcher, self._sizes, self.covariates = matcher, sizes, x
        self._x = lax.stop_gradient(embed(x, matcher.embedding))
        strata = matcher.strata(x) if callable(matcher.strata) else matcher.strata
        self._strata = None if strata is None else jnp.asarray(strata)
        if self._strata is not None:
            one_per_unit("strata", self._strata, len(x))
        self.blocks = functools.cache(self._blocks)

    def status(self, size: int) -> Int[Array, ""]:
        """What went wrong with values that were not known while tracing."""
        status = flag(~jnp.isfinite(self._x).all(), Status.NOT_FINITE)
        if self._strata is None:
            return status
        strata = take(self._strata, self.blocks(size))
        return first_failure(status, flag((strata != strata[:, :1]).any(), Status.INVALID_STRATA))

    def in_groups(self, blocks: Int[Array, "blocks size"], count: int) -> Int[Array, "blocks size"]:
        """Some of these blocks, given in their order, so that each `count` in a row are close."""
        if (method := self._method(blocks.shape[1])) == "sort":
            return blocks
        means, strata = centres(self._points, self._strata, blocks)
        if method == "strips":
            return take(blocks, strip_blocks(find_axes(means, "euclidean"), strata, count).ravel())
        if strata is not None:  # A stratum need not fill whole groups, so it is only far.
            means = jnp.column_stack([means, jnp.linalg.norm(jnp.ptp(means, 0)) * strata])
        cut = Cut(count, refine=False)
        return take(blocks, QuickTree(means, None, [cut]).blocks(cut).ravel())

    def _blocks(self, size: int) -> Int[Array, "blocks size"]:
        block_count(len(self._x), size)
        match method := self._method(size):
            case "sort":
                return self._sorted.reshape(-1, size)
            case "split":
                return split_blocks(self._points, self._strata, size)
            case "strips":
                return strip_blocks(self._axes, self._strata, size)
            case "quick" | "polished":
                return self._quick_tree.blocks(self._cut(size))
            case _:
                return self._tree.blocks(size, refine=method == "refined" and size > 1)

    def _method(self, size: int) -> str:
        return resolve(self._matcher.method, len(self._x), self._x.shape[1], size)

    def _cut(self, size: int) -> Cut:
        block_count(len(self._x), size)
        return Cut(size, refine=self._method(size) == "polished" and size > 1)

    @functools.cached_property
    def _sorted(self) -> Int[Array, " units"]:
        order = argsort(self._x[:, 0])
        return order if self._strata is None else take(order, argsort(take(self._strata, order)))

    @functools.cached_property
    def _points(self) -> Float[Array, "units p"]:
        return coordinates(self._x, self._matcher.metric)

    @functools.cached_property
    def _axes(self) -> Axes:
        return find_axes(self._x, self._matcher.metric)

    @functools.cached_property
    def _tree(self) -> Tree:
        pair = optimal_pairs if self._matcher.method == "exact" else search_pairs
        return Tree(self._points, self._strata, pair)

    @functools.cached_property
    def _quick_tree(self) -> QuickTree:
        return QuickTree(self._points, self._strata, [self._cut(size) for size in self._sizes])


@jit_with(UNSPLIT)
def _blocks(matcher: Matcher, x: Float[Array, "units p"], size: int) -> Int[Array, "blocks size"]:
    matching = Matching(matcher, x, [size])
    return jnp.where(matching.status(size) == Status.OK, matching.blocks(size), -1)


def stratum_codes(strata: Any, size: int = 1) -> Int[Array, " units"]:
    """Known labels of any type as 0, 1, ..., each stratum filling whole blocks of `size`."""
    if is_traced(strata):
        return strata
    labels, codes, counts = np.unique(strata, return_inverse=True, return_counts=True)
    if (uneven := np.flatnonzero(counts % size)).size:
        raise ValueError(
            f"Stratum {labels.tolist()[uneven[0]]!r} has {counts[uneven[0]]} units, which cannot "
            f"be divided into blocks of {size}. Merge strata or set the leftover units aside."
        )
    return jnp.asarray(codes, jnp.int32)
