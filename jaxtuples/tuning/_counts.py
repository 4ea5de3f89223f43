"""How many units of each arm a block should hold."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._checking.shapes import floating, is_traced, whole_number
from jaxtuples._compiling import lenient
from jaxtuples._kernels.linear import safe_sqrt
from jaxtuples.contrasts import Contrast, ContrastLike, matrix

_USUAL_SIZE = 12


@lenient
def best_shares(
    contrast: ContrastLike,
    variances: Float[ArrayLike, "#arms"] = 1.0,
    costs: Float[ArrayLike, "#arms"] = 1.0,
) -> Float[Array, " arms"]:
    r"""The arms' shares that give the contrasts their least summed variance, for a given budget.

    The optimum is Neyman's. The share of arm $a$ is in proportion to
    $\sqrt{\sigma_a^2 \sum_k \nu_{ka}^2 / c_a}$.

    Args:
        contrast: The effects to estimate, whose weights are $\nu$.
        variances: What matching leaves of each arm's variance, $\sigma_a^2$: one number for all
            the arms, or one for each.
        costs: What one unit costs in each arm, $c_a$, in the same form.
    """
    needs, prices = _problem(contrast, variances, costs)
    shares = safe_sqrt(needs / prices)
    return shares / shares.sum()


@lenient
def best_counts(
    contrast: ContrastLike,
    variances: Float[ArrayLike, "#arms"] = 1.0,
    costs: Float[ArrayLike, "#arms"] = 1.0,
    *,
    size: int | None = None,
    max_size: int | None = None,
) -> tuple[int, ...]:
    """`best_shares`, rounded to each arm's count in a block. It runs on the host.

    Args:
        contrast: The effects to estimate.
        variances: As for `best_shares`.
        costs: As for `best_shares`.
        size: The number of units in a block, if you have chosen it.
        max_size: Otherwise, the largest block to consider. Larger blocks match less closely, so by
            default they hold at most 12 units, or twice the arms if that is more.

    Returns:
        Counts such as (2, 1, 1), which a design takes as its `arms`.
    """
    shares = np.asarray(best_shares(contrast, variances, costs), float)
    needs, prices = (np.asarray(part, float) for part in _problem(contrast, variances, costs))
    arms = len(shares)
    if size is not None and max_size is not None:
        raise ValueError("Give either size or max_size, and not both.")
    largest = next((n for n in (size, max_size) if n is not None), max(_USUAL_SIZE, 2 * arms))
    largest = whole_number("The block size", largest, least=arms)

    def loss(counts: Int[np.ndarray, "... arms"]) -> np.ndarray:
        return (needs / counts).sum(-1) * (prices * counts).sum(-1)

    def rounded(total: int) -> Int[np.ndarray, " arms"]:
        counts = np.ones(arms, int)
        for _ in range(total - arms):
            counts[(shares * total - counts).argmax()] += 1
        while True:  # Move one unit between arms while that helps.
            moves = (
                counts + np.eye(arms, dtype=int) - np.eye(arms, dtype=int)[counts > 1][:, None]
            ).reshape(-1, arms)
            if not len(moves) or loss(moves).min() >= loss(counts) * (1 - 1e-9):
                return counts
            counts = moves[loss(moves).argmin()]

    candidates = np.array([rounded(total) for total in range(size or arms, largest + 1)])
    is_best = loss(candidates) <= loss(candidates).min() * (1 + 1e-6)
    return tuple(candidates[is_best.argmax()].tolist())


def _problem(
    contrast: ContrastLike, variances: Float[ArrayLike, "#arms"], costs: Float[ArrayLike, "#arms"]
) -> tuple[Float[Array, " arms"], Float[Array, " arms"]]:
    nu = (contrast if isinstance(contrast, Contrast) else matrix(contrast)).matrix
    variances, costs = floating(variances), floating(costs)
    for name, values in (("variances", variances), ("costs", costs)):
        is_invalid = not is_traced(values) and not np.all(
            np.isfinite(values) & (np.asarray(values) > 0)
        )
        if values.shape not in ((), nu.shape[1:]) or is_invalid:
            raise ValueError(f"{name} must be one positive number, or {nu.shape[1]}: one an arm.")
    if not is_traced(nu) and not np.any(nu):
        raise ValueError("The contrast has no weight on any arm. Give it one.")
    return (nu**2).sum(0) * variances, jnp.broadcast_to(costs, nu.shape[1:])
