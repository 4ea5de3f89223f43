"""The variance in confounded blocks."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtuples._kernels.linear import column_means, matmul, rank_tolerance
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.contrasts import Contrast
from jaxtuples.estimators._base import (
    FEWEST_REGULAR,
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
    with_ratio_metrics,
)
from jaxtuples.estimators._blocked._fraction_blocks import FractionBlocks, confounding_of


class Confounded(MeansEstimator):
    """What `Blocked` runs on confounded blocks.

    The variance is that among the blocks that hold the same fraction. Given four replicates in
    matched order, and unless whole blocks were drawn, it is that between such neighbours.
    """

    population: str = eqx.field(static=True)

    def moments(self, experiment: Experiment) -> tuple[ArmMeans, Spread]:
        blocks = FractionBlocks.of(experiment)
        means, rows = blocks.fit(experiment.outcomes)
        if replicates := self._replicates(experiment):
            return means, self._by_neighbours(blocks, rows, replicates)
        # Effects that are aliased within blocks have another covariance in each fraction.
        joint = Term(rows, df=jnp.maximum(blocks.fewest_alike() - 1, 1))
        return means, Spread((Term(rows, df=blocks.least_df()),), (joint,))

    @with_ratio_metrics
    def estimate(self, experiment: Experiment, contrast: Contrast) -> Estimate:
        blocks, fit = FractionBlocks.of(experiment), combine(*self.moments(experiment), contrast)

        def needs(effects: Bool[Array, " effects"]) -> Bool[Array, ""]:
            shares = contrast.over_effects(effects.astype(fit.estimate.dtype))
            return (shares > rank_tolerance(shares)).any()

        status = first_failure(
            flag(needs(blocks.is_lost), Status.CONFOUNDED),
            fit.status,
            flag(needs(blocks.is_unreplicated), Status.UNREPLICATED),
        )
        df = fit.df if blocks.is_one_scheme else 1 / contrast.over_effects(1 / blocks.df())
        scatter = fit.scatter
        if scatter is not None and not self._replicates(experiment):
            ((part, fewest),) = scatter.free
            pooled = jnp.where(blocks.show_alike(contrast), jnp.asarray(df).min(), fewest)
            scatter = scatter._replace(free=((part, pooled),))
        return dataclasses.replace(fit, df=df, status=status, scatter=scatter)

    def evidence(self, experiment: Experiment, covariates: int) -> Evidence:
        blocks = FractionBlocks.of(experiment)
        return Evidence(lambda values, nu: matmul(blocks.fit(values)[1], nu), blocks.least_df())

    def grouping(self, experiment: Experiment) -> Grouping:
        """Which formulas run on these data."""
        paired = self._replicates(experiment) * confounding_of(experiment).kinds
        counts = (0, paired, 0, experiment.assignment.strata - paired, paired > 0, False)
        return Grouping(*map(jnp.asarray, counts))

    def _replicates(self, experiment: Experiment) -> int:
        count = confounding_of(experiment).replicates
        return count * (count >= FEWEST_REGULAR and self.population != "blocks")

    def _by_neighbours(
        self, blocks: FractionBlocks, rows: Float[Array, "blocks arms"], replicates: int
    ) -> Spread:
        """`contrast_pairs` on whole replicates, with each fraction's differences apart."""
        kinds, arms = blocks.confounding.kinds, rows.shape[1]
        paired, holds = replicates * kinds, blocks.holds
        # Differences need no allowance for the mean, which the rows have.
        table = rows[:paired].reshape(replicates, kinds, arms).sum(1)
        table *= replicates * jnp.sqrt(1 - 1 / holds.sum(0, dtype=rows.dtype))
        run = Run.of(table - column_means(table), arms)
        gaps, *between = run.contrast_pairs(of_sample=self.population != "units")
        assert gaps.rows is not None
        run = run._replace(worth=blocks.worth(paired))
        by_kind = (gaps.rows[:, None] * holds[:kinds]).reshape(-1, arms)
        terms = [Term(by_kind, df=run.df(run.pairs * kinds)), *between]
        spare = [Term(rows[paired:], df=len(rows) - paired)] * (len(rows) > paired)
        return Spread((*terms, *spare), (run.between_blocks(), *spare))
