"""Any blocked experiment, with references that hold in small samples."""

import dataclasses
from typing import Literal, NamedTuple, get_args

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtuples._checking.shapes import one_of
from jaxtuples._kernels.linear import matmul, safe_divide
from jaxtuples._messages.status import Status, flag
from jaxtuples.contrasts import Contrast
from jaxtuples.estimators._base import (
    FEWEST_REGULAR,
    ArmMeans,
    Cells,
    EqualCells,
    Estimate,
    Evidence,
    Experiment,
    Grouping,
    MeansEstimator,
    Run,
    Spread,
    Term,
    heterogeneity,
    may_hold,
)
from jaxtuples.estimators._blocked._confounded import Confounded
from jaxtuples.estimators._blocked._split import Split
from jaxtuples.estimators._blocked._terms import (
    clustered,
    leftovers,
    neyman,
    pashley_miratrix,
    robust,
)

Variance = Literal["auto", "tuples", "contrast_pairs", "stratified", "robust", "block_cluster"]
Population = Literal["units", "sample", "blocks"]

_LARGE_CELL = 5


class _Groups(NamedTuple):
    """Masks of the blocks that compare neighbours, that have replicates, and the rest."""

    neighbours: Bool[Array, " blocks"]
    replicated: Bool[Array, " blocks"]
    rest: Bool[Array, " blocks"]


class Blocked(MeansEstimator):
    """Blocks or strata of any size and shares, each weighted by its size, with Student's t.

    This is what `analyze` runs. A block's make-up is its number of units in each arm. The blocks of
    the commonest make-up, if there are four, get the chosen variance. Other blocks get Neyman's
    variance where they hold every arm twice, and otherwise that of Pashley and Miratrix (2021).

    Confounded blocks, which each hold a fraction of the arms, are compared with those that hold the
    same fraction. In a split plot, each effect gets the error of its own level.

    Args:
        variance: `"auto"` is `"tuples"` unless neighbouring blocks demonstrably differ, and then it
            is `"contrast_pairs"`. `"stratified"` compares no neighbours, and treats every block as
            one of the others. `"robust"` and `"block_cluster"` are the sandwich variances of the
            weighted regression on the arms.
        population: What the effect is averaged over. That is the population that the `"units"` were
            drawn from, this `"sample"`, or the population that whole `"blocks"` were drawn from.
        unordered: Whether neighbours differ, as `settled` records it. Leave it out, and the data
            decide.
    """

    variance: Variance = eqx.field(static=True, default="auto")
    population: Population = eqx.field(static=True, default="units", kw_only=True)
    unordered: Bool[Array, ""] | None = eqx.field(default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        one_of("variance", self.variance, get_args(Variance))
        one_of("population", self.population, get_args(Population))
        if self.population == "blocks" and self.variance not in ("auto", "block_cluster"):
            raise ValueError(
                f"The {self.variance} variance is too small where whole blocks were drawn. With "
                "population='blocks', use variance='auto'."
            )

    def estimate(self, experiment: Experiment, contrast: Contrast) -> Estimate:
        if (other := self._delegate(experiment)) is not None:
            return other.estimate(experiment, contrast)
        return super().estimate(experiment, contrast)

    def settled(self, experiment: Experiment) -> "Blocked | Confounded | Split":
        if (other := self._delegate(experiment)) is not None:
            return other
        if self.variance != "auto" or self.unordered is not None or self._compares_all_blocks:
            return self
        return dataclasses.replace(self, unordered=self.grouping(experiment).looks_unordered)

    def grouping(self, experiment: Experiment) -> Grouping:
        """Which formulas run on the data in `experiment`.

        Returns:
            The numbers of blocks whose variance is from `tuples`, `contrast_pairs`, `within_blocks`
            and `between_blocks`, with the flags `uses_neighbours` and `looks_unordered`.
        """
        cells = self._cells(experiment)
        neighbours, replicated, rest = self._groups(cells)
        if self._compares_all_blocks or self.variance == "robust":
            rest = (neighbours | replicated | rest) & self._compares_all_blocks
            neighbours = replicated = rest & False
        unordered = jnp.asarray(is_enough := neighbours.sum() >= FEWEST_REGULAR)
        if may_hold(is_enough):
            totals = cells.totals(cells.means(experiment.outcomes).scores)
            unordered &= Run.among(cells, totals, neighbours).looks_unordered()
        by_pairs, papers = self._by_pairs(unordered), self._papers(cells, replicated)
        counts = jnp.stack(
            [neighbours & ~by_pairs | papers, neighbours & by_pairs, replicated & ~papers, rest]
        ).sum(1)
        return Grouping(*counts, uses_neighbours=jnp.any(neighbours), looks_unordered=unordered)

    def means(self, experiment: Experiment) -> Float[Array, " arms"]:
        means = self._cells(experiment).means(experiment.outcomes)
        return means.level + means.offsets

    def _mass(self, experiment: Experiment) -> Float[Array, " units"] | None:
        if (other := self._delegate(experiment)) is not None:
            return other._mass(experiment)
        cells = self._cells(experiment)
        return None if isinstance(cells, EqualCells) else cells.pull

    def moments(self, experiment: Experiment) -> tuple[ArmMeans, Spread]:
        cells = self._cells(experiment)
        means = cells.means(experiment.outcomes)
        scores = means.scores
        if may_hold(cells.is_uneven) and (self.population, self.variance) != ("blocks", "auto"):
            # A heavy unit draws its arm's mean towards itself, and so hides its own error.
            scores *= jnp.where(cells.is_uneven, safe_divide(1, jnp.sqrt(1 - cells.pull)), 1)
        if self.variance == "robust":
            return means, robust(cells, scores)
        if self._compares_all_blocks:
            spread = clustered(cells, scores, as_stata=self.variance == "block_cluster")
        else:
            spread = self._by_groups(cells, scores)
        if not experiment.assignment.has_leftovers:
            return means, spread
        loose = leftovers(cells, scores)
        return means, Spread((*spread.terms, loose), (*spread.joint_terms, loose), spread.status)

    def evidence(self, experiment: Experiment, covariates: int) -> Evidence:
        cells = self._cells(experiment)
        least = cells.least
        # Large cells, and blocks of their own kind, show the slopes within cells.
        is_better_within = (self.variance == "auto") & (least >= _LARGE_CELL)
        is_better_within |= ~cells.regular | (cells.regular.sum() < covariates + 3)
        within = (least >= 2) & is_better_within
        between = (least > 0) & ~within
        shares, blocks = cells.shares * between, between.sum(dtype=least.dtype)

        def rows(values: Array, weights: Array) -> Array:
            scores, parts = cells.means(values).scores, []
            if may_hold(between):
                totals = jnp.where(between, matmul(cells.totals(scores), weights), 0)
                totals -= shares * safe_divide(totals.sum(), shares.sum())
                parts.append(totals * jnp.sqrt(safe_divide(blocks, jnp.maximum(blocks - 1, 0))))
            if may_hold(within):
                parts.append(cells.deviations(scores) * cells.at_units(within[:, None] * weights))
            return jnp.concatenate(parts, axis=None)

        influence = cells.influence().mean(1)
        parts = jnp.stack([influence * between, influence * within]).sum(1)
        seen = ((cells.influence() > 0) & between[:, None]).sum(0, dtype=blocks.dtype).min()
        seen *= 2 - safe_divide(seen, blocks)  # The blocks with data in either of two arms.
        spare = cells.spare_units(within) if may_hold(within) else 0 * seen
        degrees = jnp.maximum(jnp.stack([seen - 1, spare]), 1)
        return Evidence(rows, 1 / ((parts / parts.sum()) ** 2 / degrees).sum())

    def _delegate(self, experiment: Experiment) -> Confounded | Split | None:
        """What runs in place of these formulas on a split plot or on confounded blocks."""
        if experiment.assignment.whole_plots is not None:
            if self.variance != "auto":
                raise ValueError(
                    f"The {self.variance} variance does not allow for a split plot's clusters. "
                    "Use variance='auto', or the pooled one."
                )
            return Split(self.population)
        if experiment.assignment.confounding is None:
            return None
        if self.variance not in ("auto", "contrast_pairs", "block_cluster"):
            raise ValueError(
                f"The {self.variance} variance needs every arm in every block, and these blocks "
                "hold only some. Use variance='auto', or the pooled one."
            )
        return Confounded("blocks" if self._compares_all_blocks else self.population)

    @property
    def _compares_all_blocks(self) -> bool:
        return self.population == "blocks" or self.variance == "block_cluster"

    @property
    def _adds_heterogeneity(self) -> bool:
        """The paper's variance is always for the units' population."""
        return self.population == "units" or self.variance == "tuples"

    def _cells(self, experiment: Experiment) -> Cells:
        if self.variance == "stratified":
            return EqualCells.of(experiment, pool="none")
        return EqualCells.of(experiment, pool="small" if self.variance == "auto" else "all")

    def _common(self, cells: Cells) -> Bool[Array, " blocks"]:
        """The blocks of the commonest make-up, if they are enough for the chosen variance."""
        fewest = 2 if self.variance == "tuples" else FEWEST_REGULAR
        return cells.regular & (cells.regular.sum() >= fewest)

    def _groups(self, cells: Cells) -> _Groups:
        least, neighbours = cells.least, self._common(cells)
        if self.variance != "contrast_pairs":
            neighbours &= least == 1
        return _Groups(neighbours, (least >= 2) & ~neighbours, (least == 1) & ~neighbours)

    def _by_pairs(self, unordered: Bool[Array, ""] | bool) -> Bool[Array, ""]:
        """Whether neighbours are compared by their contrasts."""
        if self.variance == "auto" and self.population == "units":
            return jnp.asarray(unordered)
        return jnp.asarray(self.variance != "tuples")

    def _papers(self, cells: Cells, replicated: Bool[Array, " blocks"]) -> Bool[Array, " blocks"]:
        """The replicated blocks that get the paper's variance, which is nearly Neyman's."""
        return replicated & self._common(cells) & self._adds_heterogeneity

    def _by_groups(self, cells: Cells, scores: Float[Array, " units"]) -> Spread:
        groups, totals = self._groups(cells), cells.totals(scores)
        within, others, status = None, [], Status.OK
        if may_hold(cells.counts > 1):
            within = cells.totals(cells.deviations(scores) ** 2)
        if within is not None and may_hold(groups.replicated):
            shrink = 1 - safe_divide(self._papers(cells, groups.replicated), cells.sizes)
            others.append(neyman(cells, within * (groups.replicated * shrink)[:, None]))
        if may_hold(groups.rest):
            others.append(pashley_miratrix(cells, totals, groups.rest))
            status = flag(groups.rest.any() & (cells.shares.max() == 1), Status.SINGULAR)
        if others and self._adds_heterogeneity:
            together = groups.neighbours, groups.rest
            others.append(heterogeneity(cells, totals, groups.replicated, *together))
        if self.variance == "stratified" or not may_hold(groups.neighbours):
            return Spread(tuple(others), status=status)
        terms, joint = self._by_neighbours(cells, totals, within, groups.neighbours)
        return Spread((*terms, *others), (*joint, *others), status)

    def _by_neighbours(
        self,
        cells: Cells,
        totals: Float[Array, "blocks arms"],
        within: Float[Array, "blocks arms"] | None,
        chosen: Bool[Array, " blocks"],
    ) -> tuple[list[Term], list[Term]]:
        """The terms for single contrasts, and those for a joint test."""
        run, counts = Run.among(cells, totals, chosen), cells.counts[chosen.argmax()]
        unordered = self.unordered
        if unordered is None:
            unordered = self.variance == "auto" and run.looks_unordered()
        by_pairs = self._by_pairs(unordered).astype(totals.dtype)
        terms, joint = [], []
        if self.variance != "contrast_pairs" and self._adds_heterogeneity:
            noise = run.noise()
            if within is not None:
                noise = jnp.where(counts > 1, (within * chosen[:, None]).sum(0) * run.blocks, noise)
            papers = run.tuples(noise)._replace(df=run.df(run.blocks, spent=1))
            terms.append(papers.times(1 - by_pairs))
            joint.append(terms[0])
        if self.variance != "tuples":
            pairs = run.contrast_pairs(of_sample=not self._adds_heterogeneity)
            terms += [term.times(by_pairs) for term in pairs]
            joint.append(run.between_blocks().times(by_pairs))
        return terms, joint
