"""Whether Student's t can describe an estimate: its skewness, its events and its digits."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxtuples._compiling import lenient
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import least_squares, matmul, safe_divide, safe_sqrt
from jaxtuples.contrasts import Contrast
from jaxtuples.estimators._base import Cells, Experiment, sum_by

# A skewness s adds about s**2 / 4 to the level of a 5% t test (Edgeworth), so this adds a point.
_MOST_SKEWNESS = 0.2
_BEYOND_CHANCE = 2.5  # Standard errors of the skewness of normal outcomes.
_PLAUSIBLE_NULL = 3.0  # Standard errors of an arm's mean.
_PILED, _FEWEST_EVENTS = 0.3, 5
_MOST_WEIGHTS = 2**16


class Regularity(NamedTuple):
    """What the arms' shares and the outcomes' shape do to the t and Wald tests.

    `skewness` is that of each estimate, and `joint_skewness` that of all the arms' differences.
    `evidence` says by how many standard errors the outcomes are skewed. Where many outcomes lie at
    one end of their range, `events` is how many others the thinnest arm can expect, and otherwise
    it is infinite. `imbalance` runs from 0, where an estimate's two sides mirror each other, to 1,
    where one side has all the error. A standard error up to `rounding` is only that.
    """

    skewness: Float[Array, " contrasts"]
    joint_skewness: Float[Array, ""]
    evidence: Float[Array, ""]
    events: Float[Array, ""]
    imbalance: Float[Array, ""]
    rounding: Float[Array, " contrasts"]

    def is_skewed(self, *, jointly: bool = False) -> Bool[Array, ""]:
        """Whether some test can be expected to reject over 6% of truths at 5%."""
        is_high = (abs(self.skewness) > _MOST_SKEWNESS).any(-1)
        is_high |= (self.joint_skewness > _MOST_SKEWNESS) & jointly
        return is_high & (self.evidence > _BEYOND_CHANCE)

    def is_sparse(self) -> Bool[Array, ""]:
        """Cochran's rule of five expected events, which rises to ten with unequal shares."""
        return self.events < _FEWEST_EVENTS * (1 + self.imbalance)


@lenient
def regularity(experiment: Experiment, contrast: Contrast) -> Regularity:
    """Each arm's mean is taken as a weighted sum of draws from its blocks' pooled outcomes.

    Pooling matters, since the arm that misleads is the one that happens to show no event and no
    tail. Without weights, the skewness is that of the estimate over shuffles within blocks.
    """
    strata = experiment.assignment._with(confounding=None, whole_plots=None)
    cells = Cells.of(dataclasses.replace(experiment, assignment=strata), pool="none")
    seen = cells.pull > 0
    y = jnp.where(seen, experiment.outcomes, experiment.outcomes[seen.argmax()])
    span = jnp.ptp(y)
    position = safe_divide(y - y.min(), span)  # Its powers neither overflow nor underflow.
    second, third, evidence = _cumulants(cells, position, experiment.covariates)
    squares, cubes = cells.influence(), cells.totals(cells.pull**3)
    variances, thirds = matmul(second, squares), matmul(third, cubes)
    signed, unsigned = _cubed(contrast, jnp.stack([thirds, cubes.sum(0)]))
    return Regularity(
        skewness=safe_divide(signed[0], safe_sqrt(contrast.squared(variances)) ** 3),
        joint_skewness=_joint_skewness(variances, thirds),
        evidence=evidence,
        events=_event_rate(position, seen) / squares.sum(0).max(),
        imbalance=jnp.abs(safe_divide(signed[1], unsigned[1])).max(),
        rounding=_rounding(y, span) * safe_sqrt(contrast.squared(squares.sum(0))),
    )


def _cumulants(
    cells: Cells, y: Float[Array, " units"], x: Float[Array, "units covariates"] | None
) -> tuple[Float[Array, " blocks"], Float[Array, " blocks"], Float[Array, ""]]:
    """Each block's unbiased second and third cumulants, and the evidence that they are skewed.

    Blocks with too few observed units for their own take the whole sample's.
    """
    blocks, arms = cells.counts.shape
    block, seen = cells.cell // arms, cells.pull > 0
    n = cells.totals(seen.astype(y.dtype)).sum(1)

    def centred(values: Array) -> Array:
        return jnp.where(seen, values - values.mean(where=seen), 0)

    def within(values: Array) -> Array:
        return seen * (values - take(safe_divide(sum_by(values, block, blocks), n), block))

    def of_arms(values: Array) -> Array:
        return cells.totals(cells.pull * values).sum(0)

    y = centred(y)
    if x is not None:
        x = jax.vmap(centred, 1, 1)(x.astype(y.dtype))
        y -= matmul(x, least_squares(jax.vmap(within, 1, 1)(x), within(y)))
    # Gaps between arms that chance could make stay in. Taking them out would hide skewness in just
    # the experiments that reject, while larger ones would pass for it.
    gaps, df = of_arms(y), jnp.maximum(n - 1, 0).sum()
    noise = (within(centred(y - take(gaps, cells.arm))) ** 2).sum() / jnp.maximum(df, 1)
    chance = _PLAUSIBLE_NULL * safe_sqrt(noise * cells.influence().sum(0))
    y = centred(y - take(gaps - gaps.clip(-chance, chance), cells.arm))

    squares, cubes = sum_by(jnp.stack([within(y) ** 2, within(y) ** 3], 1), block, blocks).T
    room = safe_divide(jnp.maximum(n - 1, 0) * (n - 2), n)  # E[cubes] over the third cumulant.
    overall = (y**2).sum() / n.sum()
    shape = safe_divide((y**3).sum() / n.sum(), overall**1.5)
    pooled = jnp.where(df > 0, safe_divide(squares.sum(), df), overall)
    evidence = jnp.where(
        room.any(),
        safe_divide(cubes.sum(), safe_sqrt(6 * room.sum() * pooled**3)),
        shape * jnp.sqrt(n.sum() / 6),
    )
    second = jnp.where(n > 1, safe_divide(squares, n - 1), pooled)
    third = jnp.where(n > 2, safe_divide(cubes, room), shape * pooled**1.5)
    return second, third, jnp.abs(evidence)


def _cubed(
    contrast: Contrast, values: Float[Array, "rows arms"]
) -> tuple[Float[Array, "rows contrasts"], Float[Array, "rows contrasts"]]:
    """`nu**3 . values` and `|nu|**3 . values`.

    A contrast too large to write out is a factorial's or of pairs, whose weights are of one size.
    """
    if contrast.shape[0] * contrast.shape[1] <= _MOST_WEIGHTS:
        cubes = contrast.matrix.astype(values.dtype).T ** 3
        return matmul(values, cubes), matmul(values, jnp.abs(cubes))
    ones = jnp.ones_like(values[0])
    square = safe_divide(contrast.quartic(ones), contrast.squared(ones))
    return contrast(values) * square, jax.vmap(contrast.squared)(values) * safe_sqrt(square)


def _joint_skewness(
    variances: Float[Array, " arms"], thirds: Float[Array, " arms"]
) -> Float[Array, ""]:
    """The root of Mardia's (1970) skewness of the arms' differences, for each difference."""
    own, precision = safe_divide(thirds, variances**1.5), safe_divide(1, variances)
    share = safe_divide(precision, precision.sum())
    mardia = (own**2 * ((1 - share) ** 3 + share**3)).sum() - (own * share**1.5).sum() ** 2
    return safe_sqrt(mardia / (len(own) - 1))


def _event_rate(position: Float[Array, " units"], seen: Bool[Array, " units"]) -> Float[Array, ""]:
    """The share of outcomes that are not at the more crowded end, or infinity if neither is."""
    is_at_end = jnp.stack([position, 1 - position]) <= 64 * jnp.finfo(position.dtype).eps
    piled = (is_at_end & seen).sum(1).max().astype(position.dtype) / seen.sum()
    return jnp.where(piled >= _PILED, 1 - piled, jnp.inf)


def _rounding(y: Float[Array, " units"], span: Float[Array, ""]) -> Float[Array, ""]:
    """The noise that storing and summing the outcomes could leave in each."""
    largest = jnp.abs(y).max()
    # Files often hold fractions in single precision, which stay that coarse in double.
    was_single = (lax.reduce_precision(y, 8, 23) == y).all() & (y != jnp.round(y)).any()
    stored = jnp.where(was_single, jnp.finfo(jnp.float32).eps * largest, 0)
    return stored + jnp.finfo(y.dtype).eps * (8 * largest + 1024 * span)
