"""Two-level factorials in matched blocks that are smaller than the number of arms."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxtuples._checking.shapes import whole_number
from jaxtuples._fractions import (
    Chain,
    Fraction,
    Generators,
    alias_chains,
    effect_name,
    generated,
    generators_of,
    minimum_aberration,
    principal_block,
)
from jaxtuples._kernels.indexing import place, take
from jaxtuples._kernels.shuffling import permutation, permutations, shuffle_rows
from jaxtuples._kernels.sorting import argsort
from jaxtuples._kernels.threefry import split
from jaxtuples.contrasts import Contrast, Factors, FactorsLike, OnRuns, of_chains
from jaxtuples.designs._allocation import Allocation
from jaxtuples.designs._assignment import Assignment, Confounding
from jaxtuples.designs._matched import MatchedDesign
from jaxtuples.designs._shuffles import DRAWS
from jaxtuples.matching import Matcher, Matching, Method, Metric

_MOST_ALIASES_IN_A_NAME = 3


class FractionalDesign(MatchedDesign):
    """Uses the runs of a regular fraction, which may be all the arms."""

    factors: tuple[str, ...] = eqx.field(static=True)
    fraction: Fraction = eqx.field(static=True)

    @property
    def arms(self) -> int:
        """Those of the full factorial, which `Assignment.arm` counts in."""
        return 2 ** len(self.factors)

    @property
    def generators(self) -> tuple[str, ...]:
        """Each factor that follows from others, such as 'D=A:B:C'."""
        return generators_of(self.fraction, self.factors)

    @property
    def word_lengths(self) -> tuple[int, ...]:
        """How many effects of 1, 2, ... factors are constant on the runs."""
        return self.fraction.word_lengths

    @property
    def resolution(self) -> int | None:
        """The length of the shortest word, or None if all the arms are used."""
        return self.fraction.resolution

    def effects(self, order: int | None = None) -> Contrast:
        """What this design estimates, up to `order` factors. Each effect is with its aliases."""
        order = None if order is None else whole_number("order", order)
        chains = [c for c in alias_chains(self.fraction, self.factors, order) if self._keeps(c)]
        names = [
            f"{effect_name(self.factors, c.effect)} {c.tail(_MOST_ALIASES_IN_A_NAME)}".strip()
            for c in chains
        ]
        contrast = of_chains(self.fraction, chains, names)
        return contrast if self.fraction.is_whole else OnRuns(contrast, self.fraction)

    def _keeps(self, chain: Chain) -> bool:
        return True


class MatchedFraction(FractionalDesign):
    """Matched blocks that each hold the same regular fraction of a $2^K$ factorial.

    The arms that a fraction uses are its *runs*. Some effects cannot be told apart on them, so the
    estimate of an effect includes those *aliases*. `effects` gives what can be estimated, and
    `generators`, `resolution` and `word_lengths` describe the fraction.

    Args:
        factors: The number of factors, or their names.
        runs: The number of runs, a power of two. The fraction is then that of minimum aberration,
            which aliases the fewest effects of low order.
        generators: The factors that follow from others, such as `["D=A:B:C", "E=-A:B"]`, to choose
            the fraction yourself.
        replicates: How many times a block holds each run.
        strata: As for `MatchedTuples`.
        method: As for `MatchedTuples`.
        metric: As for `MatchedTuples`.
        embedding: As for `MatchedTuples`.
    """

    def __init__(
        self,
        factors: FactorsLike,
        *,
        runs: int | None = None,
        generators: Generators | None = None,
        replicates: int = 1,
        strata: Any = None,
        method: Method = "auto",
        metric: Metric | None = None,
        embedding: Any = None,
    ):
        if runs is None and generators is None:
            raise ValueError("Give the number of runs, or generators.")
        self.factors, self.fraction = _fraction(factors, runs, generators)
        self.allocation = Allocation.of(self.fraction.runs, replicates)
        self.matcher = Matcher(method, metric, embedding, strata, self.size)

    def randomize(self, key: PRNGKeyArray, blocks: Int[Array, "blocks size"]) -> Assignment:
        return super().randomize(key, blocks).in_fraction(self.fraction)


class ConfoundedBlocks(FractionalDesign):
    """A $2^K$ factorial in matched blocks that each hold only some of its arms.

    Smaller blocks match more closely. The price is that some interactions are `confounded` with
    the blocks, and those are of as high an order as they can be. Close blocks make up a replicate
    of all the arms, within which their fractions are dealt at random. The default estimator is
    `Blocked()`. It has `effects` and the other descriptions of a `MatchedFraction`.

    Args:
        factors: The number of factors, or their names.
        block_size: The number of units in a block, a power of two.
        runs: To use only the arms of a fraction, as for `MatchedFraction`.
        generators: To choose that fraction yourself, as for `MatchedFraction`.
        strata: As for `MatchedTuples`.
        method: As for `MatchedTuples`.
        metric: As for `MatchedTuples`.
        embedding: As for `MatchedTuples`.
    """

    principal: Fraction = eqx.field(static=True)

    def __init__(
        self,
        factors: FactorsLike,
        *,
        block_size: int,
        runs: int | None = None,
        generators: Generators | None = None,
        strata: Any = None,
        method: Method = "auto",
        metric: Metric | None = None,
        embedding: Any = None,
    ):
        self.factors, self.fraction = _fraction(factors, runs, generators)
        self.allocation = Allocation.of(self.fraction.runs)
        self.principal = principal_block(self.fraction, block_size)
        self.matcher = Matcher(method, metric, embedding, strata, self.size)

    @property
    def size(self) -> int:
        return self.principal.runs

    @property
    def confounded(self) -> tuple[str, ...]:
        """The effects that are given up, lowest first. Of a fraction, those that lead a chain."""
        chains = alias_chains(self.fraction, self.factors, None)
        lost = sorted((c.effect.bit_count(), -c.effect) for c in chains if not self._keeps(c))
        return tuple(effect_name(self.factors, -effect) for _, effect in lost)

    def _keeps(self, chain: Chain) -> bool:
        return any((chain.basic & step).bit_count() % 2 for step in self.principal.basis)

    def assign(self, key: PRNGKeyArray, matching: Matching) -> Assignment:
        blocks, kinds = matching.blocks(self.size), self.fraction.runs // self.size
        if len(blocks) < kinds:
            raise ValueError(
                f"{blocks.size:,} units in blocks cannot hold all {self.fraction.runs:,} arms. Use "
                "more units, or a fraction with runs=."
            )
        spare_key, draw_key = split(key)
        whole = len(blocks) // kinds * kinds
        # Those that fill no replicate count for less, so chance picks them.
        if whole < len(blocks):
            is_spare = permutation(spare_key, len(blocks)) >= whole
            blocks = take(blocks, argsort(is_spare.astype(jnp.int32)))
        blocks = jnp.concatenate([matching.in_groups(blocks[:whole], kinds), blocks[whole:]])
        drawn = self.randomize(draw_key, blocks)
        return eqx.tree_at(lambda each: each.status, drawn, matching.status(self.size))

    def randomize(self, key: PRNGKeyArray, blocks: Int[Array, "blocks size"]) -> Assignment:
        kind_key, slot_key = split(key)
        cosets, count = self.principal.cosets(), len(blocks)
        kind = permutations(kind_key, -(-count // len(cosets)), len(cosets)).ravel()[:count]
        members = shuffle_rows(slot_key, blocks).ravel()
        principal = np.isin(np.arange(self.fraction.runs), cosets[:1])[None]
        drawn = Assignment(
            place(take(cosets, kind).ravel(), members),
            arms=self.allocation,
            stratum=place(np.arange(blocks.size, dtype=np.int32) // self.size, members),
            strata=count,
            estimator="auto",
            confounding=Confounding(
                np.zeros(count, np.int32), principal, count // len(cosets), len(cosets)
            ),
        )
        # Given each block's fraction, every order of its arms is equally likely.
        return drawn._marked(DRAWS).in_fraction(self.fraction)


def _fraction(
    factors: FactorsLike, runs: int | None, generators: Generators | None
) -> tuple[tuple[str, ...], Fraction]:
    chosen = Factors.of(factors)
    if not chosen.are_binary:
        name = chosen.names[int(np.argmax(chosen.shape))]
        raise ValueError(
            f"Fractions and smaller blocks are for factors of two levels, and {name} has "
            f"{max(chosen.shape)}. Use the full factorial in whole blocks."
        )
    if generators is None:
        count = len(chosen.names)
        return chosen.names, minimum_aberration(count, 2**count if runs is None else runs)
    fraction = generated(chosen.names, generators)
    if runs not in (None, fraction.runs):
        raise ValueError(
            f"These generators give {fraction.runs} runs, not {runs}. Leave out runs=."
        )
    return chosen.names, fraction
