"""Matched tuples whose arms also agree in their covariates' totals."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxtuples._kernels.batching import sequential_on_cpu
from jaxtuples._kernels.features import Features, check_features, expand
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import whiten
from jaxtuples._kernels.loops import repeat_while
from jaxtuples._kernels.selection import rough_argmax
from jaxtuples._kernels.shuffling import permutations, shuffle_rows
from jaxtuples._kernels.threefry import split
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.designs._allocation import Allocation, Arms
from jaxtuples.designs._assignment import Assignment
from jaxtuples.designs._matched import MatchedDesign
from jaxtuples.matching import Matcher, Matching, Method, Metric

_MOST_ROUNDS, _CALM_ROUNDS = 96, 8
_ENOUGH = 1 / 256  # Of the imbalance that chance leaves.
_FEWEST_BLOCKS = 4


class BalancedTuples(MatchedDesign):
    """`MatchedTuples`, with units then swapped within blocks until the arms' totals agree.

    Every unit's chance of each arm is exactly that arm's share. It needs four blocks or more.
    Analyse it with `CrossFitted`, its default estimator: other tests never reject.

    Args:
        arms: The number of arms, or each arm's count in a block, such as (2, 1, 1).
        replicates: How many times a block holds each of those.
        strata: As for `MatchedTuples`.
        method: As for `MatchedTuples`.
        metric: As for `MatchedTuples`.
        embedding: As for `MatchedTuples`.
        features: What the totals are of. That is the covariates by default, their squares and
            products too with `"quadratic"`, or the result of a function of one unit's covariates.
    """

    features: Features

    def __init__(
        self,
        arms: Arms,
        *,
        replicates: int = 1,
        strata: Any = None,
        method: Method = "auto",
        metric: Metric | None = None,
        embedding: Any = None,
        features: Features = None,
    ):
        check_features(features)
        self.allocation, self.features = Allocation.of(arms, replicates), features
        self.matcher = Matcher(method, metric, embedding, strata, self.size)

    def assign(self, key: PRNGKeyArray, matching: Matching) -> Assignment:
        blocks, x = matching.blocks(self.size), expand(matching.covariates, self.features)
        if len(blocks) < _FEWEST_BLOCKS:
            raise ValueError(
                f"Balancing needs {_FEWEST_BLOCKS} blocks, and there are {len(blocks)}. Use more "
                "units or smaller blocks."
            )
        drawn = self._within(key, blocks, x)
        return drawn._with(status=first_failure(drawn.status, matching.status(self.size)))

    def _within(
        self, key: PRNGKeyArray, blocks: Int[Array, "blocks size"], x: Float[Array, "units p"]
    ) -> Assignment:
        """A draw within these blocks that balances these columns."""
        slot_key, arm_key = split(key)
        is_finite = jnp.isfinite(x).all()
        z = whiten(lax.stop_gradient(jnp.where(is_finite, x, 0)))[0].astype(jnp.float32)
        slots = _balance(z, shuffle_rows(slot_key, blocks))
        # Whatever the swaps did, one uniform order of the slots makes every chance exact.
        members = slots[:, permutations(arm_key, 1, self.size)[0]]
        return Assignment(
            Assignment.from_partition(members, self.allocation).arm,
            arms=self.allocation,
            members=members,
            status=flag(~is_finite, Status.NOT_FINITE),
            estimator="cross_fitted",
            balanced=x,
        )


@jax.jit
def _balance(z: Float[Array, "units p"], slots: Int[Array, "blocks size"]) -> Array:
    return sequential_on_cpu(_swap, z, slots.T).T


def _swap(z: Float[Array, "units p"], slots: Int[Array, "size blocks"]) -> Array:
    """In each round the slots pair off, and each pair swaps in the block that helps most."""
    size = len(slots)
    placed = take(z, slots)
    placed = (placed - placed.mean(0)).transpose(0, 2, 1)
    enough, pairings = _ENOUGH * (placed**2).sum(), jnp.asarray(_pairings(size))

    def play(state: tuple[Array, ...], is_on: ArrayLike) -> tuple[Array, ...]:
        placed, slots, totals, number, _ = state
        first, second = pairings[number]
        steps, gaps = (take(each, first) - take(each, second) for each in (placed, totals))
        gains = _sum_columns(steps * (gaps[:, :, None] - steps))
        best = rough_argmax(gains)
        helps = gains[np.arange(size // 2), best] > 0
        helps &= is_on
        moved = jnp.where(helps[:, None], steps[np.arange(size // 2), :, best], 0)
        own, block = jnp.concatenate([first, second]), jnp.tile(best, 2)
        other = jnp.where(jnp.tile(helps, 2), jnp.concatenate([second, first]), own)
        change = jnp.concatenate([-moved, moved])
        return (
            placed.at[own, :, block].add(change, unique_indices=True),
            slots.at[own, block].set(slots[other, block], unique_indices=True),
            totals.at[own].add(change, unique_indices=True),
            number + 1,
            jnp.where(helps.any(), number, state[4]),
        )

    def goes_on(state: tuple[Array, ...]) -> Array:
        _, _, totals, number, last_swap = state
        is_stuck = number > last_swap + min(size, _CALM_ROUNDS)
        return (number < _MOST_ROUNDS) & ~is_stuck & ((totals**2).sum() > enough)

    start = placed, slots, placed.sum(2), jnp.int32(0), jnp.int32(0)
    return repeat_while(goes_on, play, start, stride=_CALM_ROUNDS)[1]


def _sum_columns(terms: Float[Array, "pairs p blocks"]) -> Float[Array, "pairs blocks"]:
    """In a fixed order, and fused with what makes the terms."""
    return functools.reduce(jnp.add, jnp.unstack(terms, axis=1))


def _pairings(size: int) -> Int[np.ndarray, "rounds 2 pairs"]:
    """A round-robin tournament. The slots start in random order, so a fixed one will do."""
    circle, number = size - 1 + size % 2, np.arange(_MOST_ROUNDS)[:, None]
    reach = np.arange(size % 2, size // 2 + size % 2)
    first, second = (number + reach) % circle, (number - reach) % circle
    return np.stack([first, np.where(reach == 0, circle, second)], 1).astype(np.int32)
