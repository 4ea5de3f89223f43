"""Factors for whole clusters, crossed with factors for the units within them."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxtuples._checking.shapes import block_count, covariate_matrix, one_per_unit, whole_number
from jaxtuples._compiling import HOT, jit_with
from jaxtuples._kernels.indexing import place, take
from jaxtuples._kernels.segments import repeatable_sums
from jaxtuples._kernels.shuffling import permutation, permutations, shuffle_rows
from jaxtuples._kernels.sorting import argsort
from jaxtuples._kernels.threefry import split
from jaxtuples._messages.status import Status, flag
from jaxtuples.contrasts import Factors, FactorsLike
from jaxtuples.designs._allocation import Allocation
from jaxtuples.designs._assignment import Assignment
from jaxtuples.designs._design import AllocatedDesign
from jaxtuples.designs._shuffles import NESTED
from jaxtuples.designs._whole_plots import ArmTable, WholePlots, arm_table
from jaxtuples.matching import Matcher, Matching, Method, Metric, embed, stratum_codes


class _Counts(NamedTuple):
    """How many items a stage assigns, in how many groups, and how many fill no block."""

    items: int
    groups: int
    left: int

    @classmethod
    def of(cls, sizes: Int[np.ndarray, " groups"], size: int) -> "_Counts":
        return cls(int(sizes.sum()), len(sizes), int((sizes % size).sum()))


class Stage(NamedTuple):
    """What the clusters, or the units, drew. Blocks are in matched order, and -1 is left over."""

    arm: Int[Array, " items"]
    block: Int[Array, " items"]


class SplitPlot(AllocatedDesign):
    """Some factors are assigned to whole clusters, and the others to the units within each.

    Both levels are matched. Clusters are matched on their means, and on their size if that varies,
    and units are matched within their cluster. Clusters that fill no block, and units that fill
    none in their cluster, are chosen at random and take a random choice of a block's arms. So every
    unit has the same chance of each arm. The default estimator is `Blocked()`, which gives each
    effect the error of its own level.

    For villages of four households, write
    `SplitPlot(["well", "seed"], cluster_factors="well", cluster=4)`, and call it with a row of
    covariates for each household.

    Args:
        factors: All the factors, as for `contrasts.factorial`, whose arms this assigns.
        cluster_factors: Those that are constant within a cluster, by name or by number from 1.
        cluster: A label for each unit, or the number of consecutive units that make a cluster.
        strata: A label for each unit, which a cluster's units share. No block mixes strata.
        method: As for `MatchedTuples`, at both levels.
        metric: As for `MatchedTuples`, at both levels.
        embedding: As for `MatchedTuples`, at both levels.
    """

    matcher: Matcher
    _cluster: Int[Array, " units"] | None
    _stratum: Int[Array, " clusters"] | None
    _table: ArmTable = eqx.field(static=True)
    _cluster_size: int | None = eqx.field(static=True)
    _counts: tuple[_Counts, _Counts] | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        factors: FactorsLike,
        *,
        cluster_factors: int | str | Sequence[int | str],
        cluster: Any,
        strata: Any = None,
        method: Method = "auto",
        metric: Metric | None = None,
        embedding: Any = None,
    ):
        chosen = Factors.of(factors)
        named = [cluster_factors] if isinstance(cluster_factors, int | str) else cluster_factors
        if not 0 < len(positions := set(map(chosen.position, named))) < len(chosen.names):
            raise ValueError(
                "A split plot needs a factor for whole clusters and another for the units within "
                f"them. Name some of {', '.join(chosen.names)} as cluster_factors, but not all."
            )
        self._table, self.allocation = arm_table(chosen, positions), Allocation.of(chosen.arms)
        self.matcher = Matcher(method, metric, embedding, None, 1)
        self._cluster = self._stratum = self._cluster_size = self._counts = None
        if isinstance(cluster, numbers.Integral):
            self._cluster_size = whole_number("cluster", cluster)
            if strata is None:
                return
            cluster = np.repeat(np.arange(block_count(len(strata), int(cluster))), int(cluster))
        one_per_unit("cluster", cluster, np.size(cluster))
        self._cluster = stratum_codes(cluster)
        _, first, codes, sizes = np.unique(cluster, True, True, True)
        if len(set(sizes.tolist())) == 1:
            self._cluster_size = int(sizes[0])
        stratum = np.zeros(len(sizes), np.int32)
        if strata is not None:
            one_per_unit("strata", strata, len(codes))
            labels = np.unique(strata, return_inverse=True)[1]
            if (labels != (stratum := labels[first])[codes]).any():
                raise ValueError("A cluster must lie in one stratum. Give its units one label.")
            self._stratum = jnp.asarray(stratum, jnp.int32)
        self._counts = self._counted(np.bincount(stratum), sizes)

    def __call__(self, key: PRNGKeyArray, covariates: Float[ArrayLike, "units ..."]) -> Assignment:
        return _draw(self, key, covariate_matrix(covariates))[0]

    def _stages(
        self, key: PRNGKeyArray, covariates: Float[ArrayLike, "units ..."]
    ) -> tuple[Assignment, Stage, Stage]:
        """The same assignment, with the clusters' draw and the units' that it is made of."""
        return _draw(self, key, covariate_matrix(covariates))

    @property
    def _step(self) -> int:
        """The units in one block of clusters."""
        if self._cluster is not None or self._cluster_size is None:
            raise ValueError(
                "This SplitPlot has a label for each unit, so its number of units cannot vary. "
                "Give cluster= the number of units in a cluster, and leave out strata=."
            )
        return len(self._table) * self._cluster_size

    def _counted(
        self, in_strata: Int[np.ndarray, " strata"], in_clusters: Int[np.ndarray, " clusters"]
    ) -> tuple[_Counts, _Counts]:
        rows, columns = np.shape(self._table)
        if (in_strata // rows).sum() < 2:
            raise ValueError(
                f"The cluster factors have {rows} combinations, so a variance needs two blocks of "
                f"{rows} clusters, and these {len(in_clusters)} do not fill them. Use more "
                "clusters, or fewer cluster factors or strata."
            )
        if in_clusters.max() < columns:
            raise ValueError(
                f"The other factors have {columns} combinations, and no cluster has that many "
                "units. Use larger clusters, or give more of the factors to whole clusters."
            )
        return _Counts.of(in_strata, rows), _Counts.of(in_clusters, columns)

    def _layout(self, units: int) -> tuple[Int[Array, " units"], _Counts, _Counts]:
        if self._cluster is not None and self._counts is not None:
            one_per_unit("cluster", self._cluster, units)
            return self._cluster, *self._counts
        assert self._cluster_size is not None
        clusters = block_count(units, self._cluster_size)
        counts = self._counted(np.array([clusters]), np.full(clusters, self._cluster_size))
        return jnp.arange(units, dtype=jnp.int32) // self._cluster_size, *counts


@jit_with(HOT)
def _draw(
    design: SplitPlot, key: PRNGKeyArray, x: Float[Array, "units p"]
) -> tuple[Assignment, Stage, Stage]:
    cluster, outer, inner = design._layout(len(x))
    points = jax.lax.stop_gradient(embed(x, design.matcher.embedding))
    status = flag(~jnp.isfinite(points).all(), Status.NOT_FINITE)
    sizes = jnp.bincount(cluster, length=outer.items).astype(points.dtype)[:, None]
    # Less one of its members first, a covariate that a cluster shares leaves exact zeros.
    anchors = take(points, jax.ops.segment_min(jnp.arange(len(x)), cluster, outer.items))
    gaps = points - take(anchors, cluster)
    offsets = repeatable_sums(gaps, cluster, outer.items) / sizes
    centres = anchors + offsets
    if design._cluster_size is None and design.matcher.method != "sort":
        centres = jnp.hstack([centres, sizes])
    plots = WholePlots(cluster, outer.items, design._table)
    (rows, columns), keys = plots.table.shape, split(key)
    whole = _stage(keys[0], design.matcher, centres, design._stratum, outer, rows)
    part = _stage(keys[1], design.matcher, gaps - take(offsets, cluster), cluster, inner, columns)
    blocks = (outer.items - outer.left) // rows
    drawn = Assignment(
        take(plots.table.ravel(), take(whole.arm, cluster) * columns + part.arm),
        arms=design.allocation,
        stratum=take(jnp.where(whole.block < 0, blocks, whole.block), cluster),
        strata=blocks + bool(outer.left),
        status=status,
        has_leftovers=bool(outer.left),
        estimator="auto",
        whole_plots=plots,
    )
    return drawn._marked(NESTED), whole, part


def _stage(
    key: PRNGKeyArray,
    matcher: Matcher,
    points: Float[Array, "items p"],
    group: Int[Array, " items"] | None,
    counts: _Counts,
    arms: int,
) -> Stage:
    """Matched blocks that hold each of the `arms` once, and mix no groups."""
    choice_key, slot_key, block_key = split(key, 3)
    order, matched = jnp.arange(counts.items, dtype=jnp.int32), counts.items - counts.left
    arm = order % arms
    if counts.left:
        own = jnp.zeros_like(order) if group is None else group
        order, slot = _leftovers_last(choice_key, own, counts.groups, arms)
        slots = permutations(slot_key, counts.groups, arms)
        arm = arm.at[matched:].set(slots[take(own, order[matched:]), slot[matched:]])
    kept = order[:matched]
    strata = None if group is None else take(group, kept)
    matcher = Matcher(matcher.method, matcher.metric, None, strata, arms)
    blocks = Matching(matcher, take(points, kept), [arms]).blocks(arms)
    order = order.at[:matched].set(take(kept, shuffle_rows(block_key, blocks).ravel()))
    block = np.r_[np.arange(matched) // arms, np.full(counts.left, -1)].astype(np.int32)
    return Stage(place(arm, order), place(block, order))


def _leftovers_last(
    key: PRNGKeyArray, group: Int[Array, " items"], groups: int, size: int
) -> tuple[Int[Array, " items"], Int[Array, " items"]]:
    """The items, ending with a random choice that fill no block, and their ranks in their group.

    `assign_with_leftovers` chooses in the same way, but in NumPy, which has no sorts to compile.
    """
    order = permutation(key, len(group))
    order = take(order, argsort(take(group, order)))
    own, counts = take(group, order), jnp.bincount(group, length=groups).astype(jnp.int32)
    rank = jnp.arange(len(group), dtype=jnp.int32) - take(jnp.cumsum(counts) - counts, own)
    by_fate = argsort((rank < take(counts % size, own)).astype(jnp.int32))
    return take(order, by_fate), take(rank, by_fate)
