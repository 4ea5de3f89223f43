"""The variance in a split plot: each cluster is one unit, with an outcome for each of its arms."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtuples._kernels.linear import matmul, safe_divide, safe_sqrt
from jaxtuples._messages.status import Status, flag
from jaxtuples.contrasts import Contrast
from jaxtuples.estimators._base import (
    ArmMeans,
    Estimate,
    Evidence,
    Experiment,
    Grouping,
    MeansEstimator,
    Run,
    Spread,
    Term,
    combine,
    heterogeneity,
    may_hold,
    satterthwaite,
    sum_by,
    with_ratio_metrics,
)
from jaxtuples.estimators._blocked._plot_table import PlotTable

_FEWEST_NEIGHBOURS = 8  # Fewer blocks are matched too loosely to pay for the degrees of freedom.
_FEWEST_CLOSE = 16  # Among fewer, neighbours still differ much in the effect within their clusters.


class Split(MeansEstimator):
    """What `Blocked` runs on a split plot.

    A cluster's level cancels in a contrast within it, and stays in one between clusters, so each
    effect gets the error of its own level. Clusters are compared with those of their own block
    and arm, where it has several. Otherwise blocks are compared with their neighbours, given eight
    of one make-up, and else all together.

    Blocks do little for an effect that every cluster estimates with the same sign. Where they are
    few, it gets the spread of all the clusters of each arm, which has more degrees of freedom.
    """

    population: str = eqx.field(static=True)

    def means(self, experiment: Experiment) -> Float[Array, " arms"]:
        means = PlotTable.of(experiment).means(experiment.outcomes)
        return means.level + means.offsets

    def moments(self, experiment: Experiment) -> tuple[ArmMeans, Spread]:
        """The first term is that between the clusters of one block and arm."""
        table = PlotTable.of(experiment)
        means, cells = table.means(experiment.outcomes), table.cells
        neighbours, replicated, rest = self._groups(table)
        totals, sizes = table.totals(means.scores), cells.sizes
        # Noise in the blocks' totals is counted among their differences in effect.
        shrink = 1 - (self.population == "units") * safe_divide(1 - cells.shares, sizes)
        rows = table.deviations(means.scores, jnp.sqrt(shrink) * replicated)
        terms = [
            Term(rows, df=jnp.maximum(cells.spare_units(replicated | cells.loose), 1)),
            Term(table.between(totals, rest), df=table.between_df(rest)),
        ]
        if self.population == "units":
            terms.append(heterogeneity(cells, totals, replicated, neighbours))
        status = flag(rest.any() & (cells.shares.max() == 1), Status.UNREPLICATED)
        if not may_hold(neighbours):
            return means, Spread(tuple(terms), status=status)
        run = Run.among(cells, totals, neighbours)
        pairs = run.contrast_pairs(of_sample=self.population != "units")
        return means, Spread((*terms, *pairs), (*terms, run.between_blocks()), status)

    @with_ratio_metrics
    def estimate(self, experiment: Experiment, contrast: Contrast) -> Estimate:
        table, (means, spread) = PlotTable.of(experiment), self.moments(experiment)
        (own, *others), (neighbours, replicated, rest) = spread.terms, self._groups(table)
        assert own.rows is not None
        # Clusters' own variances get Welch's degrees of freedom, over the arms in each effect.
        parts = sum_by(contrast(own.rows) ** 2, table.cells.arm, table.cells.counts.shape[1])
        own = own._replace(df=satterthwaite(parts, table.degrees(replicated)[:, None]))
        fit = combine(means, Spread((own, *others), spread.joint_terms, spread.status), contrast)
        if self.population != "units":
            return fit
        unblocked = table.unblocked(means.scores)
        is_few = ((neighbours | rest).sum() < _FEWEST_CLOSE) & ~replicated.any()
        chosen = is_few & table.is_common(contrast)
        std_error = jnp.where(chosen, safe_sqrt(unblocked.variance(contrast)), fit.std_error)
        if (covariance := fit.covariance) is not None:
            scale = safe_divide(std_error, fit.std_error)
            covariance = jnp.fill_diagonal(
                covariance * scale * scale[:, None], std_error**2, inplace=False
            )
        df = jnp.where(chosen, jnp.asarray(unblocked.df), jnp.asarray(fit.df))
        return dataclasses.replace(fit, std_error=std_error, df=df, covariance=covariance)

    def _mass(self, experiment: Experiment) -> Float[Array, " units"]:
        table = PlotTable.of(experiment)
        return table.part * table.pull.ravel()[table.entry]

    def evidence(self, experiment: Experiment, covariates: int) -> Evidence:
        table = PlotTable.of(experiment)
        neighbours, replicated, rest = self._groups(table)
        cells, single = table.cells, neighbours | rest

        def rows(values: Array, weights: Array) -> Array:
            scores = table.means(values).scores
            parts = (
                table.deviations(scores, replicated),
                table.between(table.totals(scores), single),
            )
            return matmul(jnp.vstack(parts), weights)

        between = jnp.maximum(cells.effective_blocks(single) - 1, 0)
        return Evidence(rows, jnp.maximum(between + cells.spare_units(replicated), 1))

    def grouping(self, experiment: Experiment) -> Grouping:
        """Which formulas run on these data."""
        paired, replicated, rest = map(jnp.sum, self._groups(PlotTable.of(experiment)))
        return Grouping(jnp.asarray(0), paired, replicated, rest, paired > 0, jnp.asarray(False))

    def _groups(self, table: PlotTable) -> tuple[Bool[Array, " blocks"], ...]:
        """The blocks that compare neighbours, those that have replicates, and the rest."""
        cells, least = table.cells, table.cells.least
        if self.population == "blocks":
            return table.no_blocks, table.no_blocks, least > 0
        if len(least) < _FEWEST_NEIGHBOURS:
            return table.no_blocks, least > 1, least == 1
        neighbours = cells.regular & (cells.regular.sum() >= _FEWEST_NEIGHBOURS) & (least == 1)
        return neighbours, least > 1, (least == 1) & ~neighbours
