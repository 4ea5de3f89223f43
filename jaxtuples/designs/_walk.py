"""The Gram-Schmidt walk (Harshaw, Sävje, Spielman and Zhang, arXiv 1911.03071)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxtuples._checking.shapes import block_count, covariate_matrix, is_traced, scalar
from jaxtuples._compiling import UNSPLIT, jit_with
from jaxtuples._kernels.features import Features, check_features, expand
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import matmul, safe_divide, whiten
from jaxtuples._kernels.selection import rough_argmax
from jaxtuples._kernels.shuffling import permutations, shuffle_rows
from jaxtuples._kernels.sorting import argsort
from jaxtuples._kernels.sweep import sweep_inverse
from jaxtuples._kernels.threefry import fast, split
from jaxtuples._messages.status import Status, flag
from jaxtuples.designs._allocation import equal_arms
from jaxtuples.designs._assignment import Assignment
from jaxtuples.designs._design import AllocatedDesign
from jaxtuples.designs._shuffles import WALKED

_STEPS_AN_INVERSE = 128  # Rank-one updates gather rounding error, so the inverse starts afresh.
_LEAST_ROOM = 1e-20
_LEAST_ROBUST = 0.001  # Below this, float32 cannot keep the inverse.

_State = tuple[Float[Array, " units"], Float[Array, " units"], Float[Array, "p p"]]


class GramSchmidtWalk(AllocatedDesign):
    r"""Arms of equal size whose covariate totals nearly agree, drawn by a random walk.

    Every unit starts at its chance of being in the first half of the arms. Each step moves the
    undecided units' chances by $t u$, with a random $t$ of mean 0 that decides one more unit. The
    direction $u$ is 1 at a pivot unit, sums to 0, and otherwise minimises
    $\phi \|u\|^2 + (1 - \phi) \|X' u\|^2$, where $X$ holds the whitened covariates over their
    largest row norm. That is the walk of Harshaw, Sävje, Spielman and Zhang (arXiv 1911.03071) for
    two arms. With more, each half is then split in the same way.

    Every unit's chance of each arm is exactly `1 / arms`. The time grows as
    `units**2 * covariates`. The default estimator is `Regression()`.

    Args:
        arms: The number of arms, which must divide the number of units.
        robustness: The weight $\phi$. At 0.001 the walk balances most, and near 1 it is complete
            randomization.
        features: `"quadratic"` to balance squares and products too, or a function of one unit's
            covariates that gives what to balance.
    """

    robustness: Float[ArrayLike, ""]
    features: Features

    def __init__(self, arms: int, *, robustness: float = 0.5, features: Features = None):
        check_features(features)
        self.allocation = equal_arms(self, arms)
        self.robustness, self.features = scalar("robustness", robustness), features
        if not is_traced(robustness) and not _LEAST_ROBUST <= robustness < 1:
            raise ValueError(
                f"robustness must be at least {_LEAST_ROBUST} and below 1, not {robustness!r}."
            )

    def __call__(self, key: PRNGKeyArray, covariates: Float[ArrayLike, "units ..."]) -> Assignment:
        return _draw(self, key, covariate_matrix(covariates))


@jit_with(UNSPLIT)
def _draw(design: GramSchmidtWalk, key: PRNGKeyArray, x: Float[Array, "units p"]) -> Assignment:
    block_count(len(x), design.arms)
    x, (walk_key, arm_key) = expand(x, design.features), split(key)
    is_finite = jnp.isfinite(x).all()
    white = whiten(lax.stop_gradient(jnp.where(is_finite, x, 0)))[0].astype(jnp.float32)
    robustness = jnp.clip(lax.stop_gradient(design.robustness), _LEAST_ROBUST, 1 - 1e-6)
    ridge = (robustness / (1 - robustness)).astype(jnp.float32)
    everyone = jnp.arange(len(x), dtype=jnp.int32)[None]
    groups = _divide(walk_key, white, ridge, everyone, design.arms).reshape(design.arms, -1)
    # Whatever the splits and their rounding did, a uniform order of the arms makes chances exact.
    members = take(groups, permutations(arm_key, 1, design.arms)[0]).T
    return Assignment(
        Assignment.from_partition(members, design.allocation).arm,
        arms=design.allocation,
        status=flag(~is_finite, Status.NOT_FINITE),
        estimator="regression",
        balanced=x,
    )._marked(WALKED)


def _divide(
    key: PRNGKeyArray,
    x: Float[Array, "units p"],
    ridge: Float[Array, ""],
    groups: Int[Array, "groups size"],
    arms: int,
) -> Int[Array, "groups size"]:
    """Each group's units in an order that `arms` equal cuts divide into balanced parts."""
    if arms == 1:
        return groups
    order_key, coin_key, first_key, second_key = split(key, 4)
    (count, size), first = groups.shape, arms // 2
    groups = shuffle_rows(order_key, groups)  # The first undecided unit is then a uniform pivot.
    coins = jax.random.uniform(fast(coin_key), (count, size - 1), jnp.float32)

    def halve(group: Int[Array, " size"], coins: Float[Array, " steps"]) -> Int[Array, " size"]:
        rows = take(x, group)
        rows = safe_divide(rows, jnp.linalg.norm(rows, axis=1).max())
        # A constant column with no ridge holds the sum fixed, and that decides the last unit.
        columns = jnp.vstack([rows.T, jnp.ones(size, x.dtype)])
        ridges = jnp.append(jnp.full(x.shape[1], ridge), 0)
        return take(group, argsort(-walk(columns, ridges, 2 * first / arms - 1, coins)))

    groups = jax.vmap(halve)(groups, coins)
    if 2 * first == arms:
        return _divide(first_key, x, ridge, groups.reshape(2 * count, -1), first).reshape(count, -1)
    head, tail = jnp.split(groups, [size // arms * first], 1)
    return jnp.hstack(
        [
            _divide(first_key, x, ridge, head, first),
            _divide(second_key, x, ridge, tail, arms - first),
        ]
    )


def walk(
    columns: Float[Array, "p units"],
    ridges: Float[Array, " p"],
    start: float,
    coins: Float[Array, " steps"],
) -> Float[Array, " units"]:
    """A point that goes from `start` to a corner of [-1, 1]^units, by a step for each uniform coin.

    With `X` the undecided units' rows, the direction is a multiple of the pivot's column of
    `I - X inv(diag(ridges) + X'X) X'`. Each step decides one unit, and takes it out of the inverse.
    Units that reach -1 or 1 together are decided in turn, by steps of no length.
    """
    units, rounds = columns.shape[1], -(-len(coins) // _STEPS_AN_INVERSE)
    index = np.arange(units, dtype=np.int32)

    def times(held: Float[Array, "p p"], unit: Int[Array, ""]) -> Float[Array, " p"]:
        return (held * take(columns.T, unit)).sum(1)

    def step(state: _State, coin: Float[Array, ""]) -> tuple[_State, None]:
        z, queue, held = state
        pivot = units - queue.max().astype(jnp.int32)
        u = jnp.where(queue > 0, (index == pivot) - matmul(times(held, pivot), columns), 0)
        ahead, behind = (rough_argmax(_speed(way, z)[None])[0] for way in (u, -u))
        forward = _speed(take(u, ahead), take(z, ahead))
        backward = _speed(-take(u, behind), take(z, behind))
        goes_forward, is_step = coin * (forward + backward) < forward, coin >= 0
        z += u * safe_divide(is_step, jnp.where(goes_forward, forward, -backward))
        decided = jnp.where(goes_forward, ahead, behind)
        column = times(held, decided)
        weight = safe_divide(is_step, 1 - (column * take(columns.T, decided)).sum())
        queue = jnp.where(is_step & (index == decided), 0, queue)
        return (z, queue, held + weight * jnp.outer(column, column)), None

    def steps(state: tuple[Array, Array], coins: Array) -> tuple[tuple[Array, Array], None]:
        held = sweep_inverse(jnp.diag(ridges) + matmul(columns * (state[1] > 0), columns.T))
        return lax.scan(step, (*state, held), coins)[0][:2], None

    padded = jnp.pad(coins, (-len(coins) % rounds, 0), constant_values=-1).reshape(rounds, -1)
    # The undecided count down from the first, as floats, whose maximum XLA finds soonest.
    state = jnp.full(units, start, columns.dtype), jnp.asarray(units - index, columns.dtype)
    return lax.scan(steps, state, padded)[0][0]


def _speed(u: Float[Array, "*units"], z: Float[Array, "*units"]) -> Float[Array, "*units"]:
    """One over the step along `u` that takes `z` to -1 or 1."""
    return jnp.abs(u) / jnp.maximum(1 - jnp.where(u > 0, z, -z), _LEAST_ROOM)
