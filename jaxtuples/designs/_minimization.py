"""Minimization, for units that arrive one by one (Pocock and Simon, 1975)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxtuples._checking.shapes import covariate_matrix, is_traced, scalar, unrounded, whole_number
from jaxtuples._compiling import UNSPLIT, jit_with
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.sorting import argsort
from jaxtuples._kernels.threefry import fast, fold_in
from jaxtuples._messages.status import Status, flag
from jaxtuples.designs._allocation import equal_arms
from jaxtuples.designs._assignment import Assignment
from jaxtuples.designs._design import AllocatedDesign
from jaxtuples.designs._shuffles import MINIMIZED

_USUAL_QUANTILES = 3


class Minimization(AllocatedDesign):
    """Units arrive in the order of their rows, and each leans towards the arm that lacks its like.

    This is the method of Pocock and Simon (1975), Biometrics 31, 103-115. Every covariate is cut
    into levels. An arm's score for a new unit is the number of its earlier units at the new unit's
    level, summed over the covariates. The arm with the least score would leave the least summed
    variance of those counts. It gets the unit with probability `chance`, and the others share the
    rest. Ties are broken at random.

    Over all draws, every unit's chance of each arm is exactly `1 / arms`. The arms end nearly equal
    in size. The default estimator is `Regression()`.

    Args:
        arms: The number of arms.
        chance: From `1 / arms`, which is coin flipping, to 1, which is the easiest to foresee.
        cuts: The values at which a new level starts: one row for all the covariates, or one for
            each, padded with `inf`. With these and the same key, more rows change no earlier arm.
        quantiles: Without `cuts`, each covariate is cut into this many nearly equal groups, by
            default 3, or into its values if it has no more. That looks at all the rows.

    Example:
        ```python
        import jax
        import jaxtuples as jt

        design = jt.designs.Minimization(2, cuts=[40, 60])
        print(design(jax.random.key(0), [34.0, 71.0, 38.0]).arm[-1])  # The newest unit's arm.
        ```
    """

    chance: Float[ArrayLike, ""]
    cuts: Float[ArrayLike, "#covariates cuts"] | None
    _levels: int = eqx.field(static=True)

    def __init__(
        self,
        arms: int,
        *,
        chance: float = 0.8,
        cuts: Float[ArrayLike, "..."] | None = None,
        quantiles: int | None = None,
    ):
        self.allocation, self.chance = equal_arms(self, arms), scalar("chance", chance)
        if not is_traced(chance) and not 1 / self.arms <= chance <= 1:
            raise ValueError(f"chance must lie between 1/{self.arms} and 1, not {chance!r}.")
        if cuts is None:
            quantiles = _USUAL_QUANTILES if quantiles is None else quantiles
            self.cuts, self._levels = None, whole_number("quantiles", quantiles, least=2)
        elif quantiles is None:
            self.cuts = _table_of_cuts(cuts)
            self._levels = self.cuts.shape[1] + 1
        else:
            raise ValueError("Give either cuts or quantiles, and not both.")

    def __call__(self, key: PRNGKeyArray, covariates: Float[ArrayLike, "units ..."]) -> Assignment:
        return _draw(self, key, covariate_matrix(covariates))


@jit_with(UNSPLIT)
def _draw(design: Minimization, key: PRNGKeyArray, x: Float[Array, "units p"]) -> Assignment:
    x, (units, width) = lax.stop_gradient(x), x.shape
    if design.cuts is None:
        cuts = jax.vmap(_quantiles, (1, None))(x, design._levels)
    elif len(cuts := jnp.asarray(design.cuts, x.dtype)) not in (1, width):
        raise ValueError(f"cuts has {len(cuts)} rows, but there are {width} covariates.")
    level = (x[:, :, None] >= cuts).sum(2)
    is_at = level[:, :, None] == np.arange(design._levels)

    def luck(unit: Array) -> Float[Array, " arms+1"]:  # Its own key, whatever rows follow.
        return jax.random.uniform(fast(fold_in(key, unit)), (design.arms + 1,), jnp.float32)

    draws = jax.vmap(luck)(jnp.arange(units, dtype=jnp.uint32))
    # A unit that does not lean takes any arm, the best included.
    leans = draws[:, 0] < (design.arms * design.chance - 1) / (design.arms - 1)
    return Assignment(
        _in_turn(is_at.reshape(units, -1), leans, draws[:, 1:]),
        arms=design.allocation,
        status=flag(~jnp.isfinite(x).all(), Status.NOT_FINITE),
        estimator="regression",
        balanced=is_at[:, :, 1:].reshape(units, -1).astype(x.dtype),
    )._marked(MINIMIZED)


def _in_turn(
    is_at: Bool[Array, "units levels"],
    leans: Bool[Array, " units"],
    ties: Float[Array, "units arms"],
) -> Int[Array, " units"]:
    arms = jnp.arange(ties.shape[1], dtype=jnp.int32)

    def arrive(counts: Array, unit: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        is_at, leans, ties = unit
        scores = (counts * is_at).sum(1) * leans
        arm = jnp.where(scores == scores.min(), ties, 1).argmin().astype(jnp.int32)
        return counts + ((arms == arm)[:, None] & is_at), arm

    empty = jnp.zeros((len(arms), is_at.shape[1]), jnp.int32)
    return lax.scan(arrive, empty, (is_at, leans, ties))[1]


def _quantiles(column: Float[Array, " units"], levels: int) -> Float[Array, " levels-1"]:
    """Cuts at distinct values, so that ties neither hide a rare category nor waste a level."""
    ordered, number = take(column, argsort(column)), np.arange(1, levels)
    rank = jnp.cumsum(jnp.pad(ordered[1:] != ordered[:-1], (1, 0)))
    spare = jnp.minimum(rank[number * len(column) // levels] - number, rank[-1] + 1 - levels)
    wanted = lax.cummax(jnp.maximum(spare, 0)) + number
    return jnp.where(rank >= wanted[:, None], ordered, jnp.inf).min(1)


def _table_of_cuts(cuts: Float[ArrayLike, "..."]) -> Float[Array | np.ndarray, "rows cuts"]:
    advice = "cuts must be one row of numbers, or a row for each covariate, padded with inf"
    try:
        table = unrounded(cuts)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{advice}, not {cuts!r}.") from error
    if table.ndim > 2 or not table.size or not (is_traced(table) or np.all(table == table)):
        raise ValueError(f"{advice}, not {cuts!r}.")
    return table if table.ndim == 2 else table.reshape(1, -1)
