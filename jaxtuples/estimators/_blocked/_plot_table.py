"""A split plot as a table of its clusters by the arms within them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import rank_tolerance, safe_divide
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.contrasts import Contrast
from jaxtuples.designs import Assignment
from jaxtuples.estimators._base import (
    ArmMeans,
    Cells,
    Experiment,
    Term,
    satterthwaite,
    sum_by,
    typical,
)


@dataclasses.dataclass(frozen=True)
class PlotTable:
    """What the assignment and the weights fix. The units of `cells` are whole clusters.

    A cluster's weight is that of its units, spread equally over the arms that it holds. `entry` is
    each unit's place in the table and `part` its share of that. `pull` is each entry's weight in
    its arm's mean, and `places` each arm's place in the table of arms.
    """

    cells: Cells
    entry: Int[Array, " units"]
    part: Float[Array, " units"]
    pull: Float[Array, "clusters unit_arms"]
    inflation: Float[Array, " clusters"]
    places: Int[np.ndarray, " arms"]
    status: Int[Array, ""]

    @classmethod
    def of(cls, experiment: Experiment) -> "PlotTable":
        """For an assignment that has whole plots."""
        assignment, weights = experiment.assignment, experiment.weights
        plots = assignment.whole_plots
        assert plots is not None
        cluster, (rows, columns) = jnp.asarray(plots.cluster), plots.table.shape
        places = np.argsort(plots.table.ravel()).astype(np.int32)
        row, column = jnp.divmod(take(places, assignment.arm), columns)
        weights = jnp.ones_like(experiment.outcomes) if weights is None else weights
        of_clusters = _of_clusters(assignment, row)
        cells = Cells.of(
            Experiment(jnp.zeros(plots.clusters, weights.dtype), of_clusters), pool="all"
        )
        entry = cluster * columns + column
        held = sum_by(weights, entry, plots.clusters * columns).reshape(-1, columns)
        each = safe_divide(held.sum(1), (held > 0).sum(1, dtype=held.dtype))
        mass = jnp.where(held > 0, (cells.pull * each)[:, None], 0)
        totals = sum_by(mass, cells.arm, rows)
        pull = safe_divide(mass, take(totals, cells.arm))
        usual = pull.mean(1)
        return cls(
            cells=dataclasses.replace(cells, pull=usual),
            entry=entry,
            part=safe_divide(weights, take(held.ravel(), entry)),
            pull=pull,
            # A heavy cluster draws its arms' means towards itself, and so hides its own error.
            inflation=jnp.sqrt(safe_divide(1 - cells.pull, 1 - usual)),
            places=places,
            status=first_failure(
                of_clusters.status,
                cells.status,
                flag((totals <= 0).any(), Status.EMPTY_ARM),
                flag((pull == 1).any(), Status.UNREPLICATED),
            ),
        )

    @property
    def no_blocks(self) -> Any:
        """A mask that is known to be empty."""
        return np.zeros(len(self.cells.counts), bool)

    def means(self, outcomes: Float[Array, " units"]) -> ArmMeans:
        """The arm means, with a score for each entry of the table."""
        cells, level = self.cells, typical(outcomes, self.part)
        table = sum_by(self.part * (outcomes - level), self.entry, self.pull.size)
        table = table.reshape(self.pull.shape)
        offsets = sum_by(self.pull * table, cells.arm, cells.counts.shape[1])
        scores = self.pull * (table - take(offsets, cells.arm)) * self.inflation[:, None]
        sizes = take(cells.counts.sum(0), self.places // table.shape[1])
        return ArmMeans(level, take(offsets.ravel(), self.places), scores, None, sizes, self.status)

    def totals(self, scores: Float[Array, "clusters unit_arms"]) -> Float[Array, "blocks arms"]:
        """Each block's sum in each arm."""
        totals = sum_by(scores, self.cells.cell, self.cells.counts.size)
        return totals.reshape(len(self.cells.counts), -1)[:, self.places]

    def between(
        self, totals: Float[Array, "blocks arms"], chosen: Bool[Array, " blocks"]
    ) -> Float[Array, "blocks arms"]:
        """Rows whose squares sum to the variance of these blocks, if each is one draw."""
        return totals * jnp.sqrt(safe_divide(chosen, 1 - self.cells.shares))[:, None]

    def between_df(self, chosen: Bool[Array, " blocks"]) -> Float[Array, ""]:
        """The degrees of freedom of `between`."""
        return _degrees(self.cells.totals(self.cells.pull).mean(1) * chosen)

    def deviations(
        self, scores: Float[Array, "clusters unit_arms"], factor: Float[Array, " blocks"]
    ) -> Float[Array, "clusters arms"]:
        """Rows for the clusters of each block, times its `factor`, and for those left over."""
        cells = self.cells
        centred = (
            jax.vmap(cells.deviations, 1, 1)(scores) * cells.at_units(factor[:, None])[:, None]
        )
        is_loose = cells.at_units(cells.loose[:, None])[:, None]
        return self._in_arms(jnp.where(is_loose, scores, centred))

    def degrees(self, chosen: Bool[Array, " blocks"]) -> Float[Array, " cluster_arms"]:
        """The degrees of freedom of `deviations` in each arm of the clusters."""
        cells = self.cells
        influence = cells.influence() * (chosen | cells.loose)[:, None]
        spare = safe_divide(cells.totals(cells.pull) ** 2, influence) - ~cells.loose[:, None] * 1
        return lax.stop_gradient(satterthwaite(influence, jnp.maximum(spare, 1)))

    def unblocked(self, scores: Float[Array, "clusters unit_arms"]) -> Term:
        """The covariance if clusters were independent, with a common effect's `df`."""
        cells, arms = self.cells, self.cells.counts.shape[1]
        count = take(cells.counts.sum(0), cells.arm)
        rows = self._in_arms(scores * jnp.sqrt(safe_divide(count, count - 1))[:, None])
        each = _degrees(cells.pull * (cells.arm == jnp.arange(arms)[:, None]))
        return Term(rows, df=arms / (1 / each).mean())

    def is_common(self, contrast: Contrast) -> Bool[Array, " contrasts"]:
        """Which contrasts have the same weights in every arm of the clusters, and sum to zero."""
        # Those are the ones that give zero for any table whose columns have equal totals.
        probes = np.random.default_rng(0).normal(
            size=(4, self.cells.counts.shape[1], self.pull.shape[1])
        )
        probes = (probes - probes.mean(1, keepdims=True) + 1).reshape(4, -1)[:, self.places]
        values = contrast(jnp.asarray(probes, self.pull.dtype))
        lengths = contrast.squared(jnp.ones(len(self.places), values.dtype))
        return (values**2).sum(0) < rank_tolerance(values) * lengths

    def _in_arms(self, rows: Float[Array, "clusters unit_arms"]) -> Float[Array, "clusters arms"]:
        row, column = np.divmod(self.places, rows.shape[1])
        return jnp.where(self.cells.arm[:, None] == row, rows[:, column], 0)


def _degrees(shares: Float[Array, "*batch items"]) -> Float[Array, " *batch"]:
    """Satterthwaite's, for the spread about a mean of items whose precisions are these shares."""
    shares = lax.stop_gradient(shares)
    odds = safe_divide(shares, 1 - shares)
    squares = (odds**2 * (1 - 2 * shares)).sum(-1) + (odds * shares).sum(-1) ** 2
    return jnp.maximum(safe_divide(shares.sum(-1) ** 2, squares), 1)


def _of_clusters(assignment: Assignment, row: Int[Array, " units"]) -> Assignment:
    """The assignment of whole clusters to rows of the table of arms."""
    plots = assignment.whole_plots
    assert plots is not None
    block = jnp.zeros_like(row) if assignment.stratum is None else assignment.stratum
    labels = jnp.stack([row, block], 1)
    shared = jax.ops.segment_max(labels, jnp.asarray(plots.cluster), plots.clusters).clip(min=0)
    counts = np.broadcast_to(assignment.allocation.per_arm, assignment.arms)[plots.table].sum(1)
    return Assignment(
        shared[:, 0],
        arms=counts.tolist(),
        stratum=shared[:, 1],
        strata=assignment.strata,
        has_leftovers=assignment.has_leftovers,
        status=flag((take(shared, plots.cluster) != labels).any(), Status.INVALID_ASSIGNMENT),
    )
