"""Least squares within blocks, or within and then between the clusters of a split plot."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxtuples._kernels.linear import matmul, rank_tolerance, safe_divide
from jaxtuples.designs import by_block
from jaxtuples.estimators._base import Experiment, blocks_of, typical
from jaxtuples.estimators._pooled._absorbing import Absorbed, Rows, absorb, absorb_equal
from jaxtuples.estimators._pooled._model import Model

_MOST_ENTRIES_OF_A_BLOCK = 2**24


class Level(NamedTuple):
    """One level of error. Its part of the coefficients' covariance is `variance root root'`."""

    root: Float[Array, "p p"]
    variance: Float[Array, ""]
    df: Float[Array, ""]
    is_lenth: Bool[Array, ""] | bool = False


class Fit(NamedTuple):
    """The coefficients of the model and then of the covariates, each times its column's `scale`.

    `lost` projects on the directions in them that the data do not show. The units' level of error
    comes first. The blocks' sum of squares is that of their means, with nothing adjusted for.
    """

    coefficients: Float[Array, " p"]
    scale: Float[Array, " p"]
    lost: Float[Array, "p p"]
    levels: tuple[Level, ...]
    block_squares: Float[Array, ""]
    block_df: Float[Array, ""]

    @classmethod
    def of(cls, experiment: Experiment, model: Model) -> "Fit":
        """Each level estimates only the directions that those below it leave."""
        stages = _stages(experiment, model)
        inner, blocks = stages[0], stages[-1]
        # Clusters count equally, and their squares are put on the scale of the units'.
        factors = (1.0, inner.sizes.sum() / (inner.sizes > 0).sum(dtype=inner.sizes.dtype))
        weighted = list(zip(stages, factors, strict=False))
        left = jnp.stack([factor * jnp.diag(stage.gram) for stage, factor in weighted]).sum(0)
        whole = jnp.diag(inner.gram) + matmul(inner.sizes, inner.x_means**2)
        varies = left > rank_tolerance(left) ** 2 * whole  # Or else it is rounding error.
        scale = jnp.sqrt(jnp.where(varies, left, jnp.where(whole > 0, whole, 1)))
        shrink, lost = varies / scale, jnp.eye(len(scale), dtype=scale.dtype)
        coefficients, levels = jnp.zeros_like(scale), []
        for stage, factor in weighted:
            gram = factor * stage.gram * shrink * shrink[:, None]
            axes, root, rank = _inverse_root(matmul(lost, matmul(gram, lost)) if levels else gram)
            gap = factor * stage.cross * shrink - matmul(gram, coefficients)
            coefficients += matmul(root, matmul(gap, root))
            lost -= matmul(axes, axes.T)
            # What a lower level gets wrong, this one takes for an effect of its own.
            levels = [
                level._replace(
                    root=level.root - matmul(root, matmul(matmul(root.T, gram), level.root))
                )
                for level in levels
            ]
            squares, df = factor * stage.squares_left(coefficients * shrink), stage.spare - rank
            levels.append(Level(root, safe_divide(squares, df), df))
        sizes = blocks.sizes * factors[len(stages) - 1]
        gaps = blocks.y_means - matmul(sizes, blocks.y_means) / sizes.sum()
        block_df = (sizes > 0).sum(dtype=sizes.dtype) - 1
        return cls(coefficients, scale, lost, tuple(levels), matmul(sizes, gaps**2), block_df)


def _stages(experiment: Experiment, model: Model) -> list[Absorbed]:
    """The units within their groups, and for a split plot the clusters within their blocks."""
    assignment, weights, x = experiment.assignment, experiment.weights, experiment.covariates
    y = experiment.outcomes - typical(experiment.outcomes, weights)
    counts = jnp.ones_like(y) if weights is None else (weights > 0).astype(y.dtype)
    if x is not None:
        x = lax.stop_gradient(x).astype(y.dtype)
        x = jnp.where(counts[:, None] > 0, x - x[counts.argmax()], 0)
    size = assignment.allocation.size
    is_plain = assignment.members is not None and weights is None and x is None
    if is_plain and size * model.size <= _MOST_ENTRIES_OF_A_BLOCK:
        slots = assignment.allocation.arm_of(jnp.arange(size, dtype=jnp.int32))
        return [absorb_equal(model.columns(slots, y.dtype), by_block(assignment, y))]

    def columns(source: tuple[Array, Array | None]) -> Array:
        own = model.columns(source[0], y.dtype)
        return own if source[1] is None else jnp.hstack([own, source[1]])

    block, blocks = blocks_of(assignment)
    if (plots := assignment.whole_plots) is None:
        return [absorb(Rows(block, counts, (assignment.arm, x)), columns, y, blocks)]
    cluster = jnp.asarray(plots.cluster)
    inner = absorb(Rows(cluster, counts, (assignment.arm, x)), columns, y, plots.clusters)
    block = jnp.zeros(plots.clusters, block.dtype).at[cluster].max(block)
    clusters = Rows(block, (inner.sizes > 0).astype(y.dtype), inner.x_means)
    return [inner, absorb(clusters, lambda means: means, inner.y_means, blocks)]


def _inverse_root(
    gram: Float[Array, "p p"],
) -> tuple[Float[Array, "p p"], Float[Array, "p p"], Float[Array, ""]]:
    """Axes that span its range, a root of its pseudo-inverse, and its rank. Other axes are zero."""
    spread, axes = jnp.linalg.eigh(gram)
    is_kept = spread > rank_tolerance(gram) * jnp.maximum(spread[-1], 1)
    axes *= is_kept
    return axes, axes * lax.rsqrt(jnp.where(is_kept, spread, 1)), is_kept.sum(dtype=gram.dtype)
