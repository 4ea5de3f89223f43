"""A regular fraction as an affine subspace over GF(2), so that nothing has size 2**K."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int


@dataclasses.dataclass(frozen=True)
class Fraction:
    """The arms `origin ^ (any sum of the basis)`. Its runs are those arms in order, from 0.

    The basis is in reduced echelon form. Its leading bits are the basic factors, in which the
    runs are a full factorial.
    """

    factors: int
    basis: tuple[int, ...]
    origin: int = 0

    @classmethod
    def whole(cls, factors: int) -> "Fraction":
        """The full factorial."""
        return cls(factors, tuple(1 << bit for bit in reversed(range(factors))))

    @classmethod
    def spanning(cls, factors: int, arms: Sequence[int] | np.ndarray) -> "Fraction":
        """The smallest that holds these arms."""
        origin = int(arms[0])
        basis = _echelon(np.asarray(arms, np.int64) ^ origin)
        for vector in basis:
            origin = min(origin, origin ^ vector)
        return cls(factors, basis, origin)

    @classmethod
    def of_words(cls, factors: int, words: Sequence[tuple[int, int]]) -> "Fraction | None":
        """Where each (effect, sign) has that sign. None if they are not independent."""
        # A word fixes the parity of its low factors, which goes in an extra last bit.
        rows = _echelon(np.array([effect << 1 | (sign < 0) for effect, sign in words], np.int64))
        if len(rows) < len(words) or 1 in rows:
            return None
        solved = {_leading(row >> 1): row for row in rows}
        arm = (1 << factors) - 1 - sum(bit for bit, row in solved.items() if row & 1)
        steps = [
            free + sum(bit for bit, row in solved.items() if row >> 1 & free)
            for free in cls.whole(factors).basis
            if free not in solved
        ]
        return cls.spanning(factors, [arm, *(arm ^ step for step in steps)])

    @property
    def runs(self) -> int:
        """How many arms it holds."""
        return 1 << len(self.basis)

    @property
    def is_whole(self) -> bool:
        """Whether that is all of them."""
        return len(self.basis) == self.factors

    @property
    def arms(self) -> Int[np.ndarray, " runs"]:
        """The arm of each run."""
        return self.arm_of(np.arange(self.runs, dtype=np.int32))

    def arm_of(self, run: Any) -> Any:
        """For integers or arrays of them, traced or not."""
        arm = run * 0 + self.origin
        for bit, vector in enumerate(reversed(self.basis)):
            arm = arm ^ (run >> bit & 1) * vector
        return arm

    def run_of(self, arm: Any) -> Any:
        """The inverse of `arm_of`."""
        run = arm * 0
        for vector in self.basis:
            run = 2 * run + (arm >> vector.bit_length() - 1 & 1)
        return run

    def chains(self, effects: Int[np.ndarray, " effects"]) -> tuple[np.ndarray, np.ndarray]:
        """The effect of the basic factors that each equals on these runs, and with which sign.

        That is 0 for an effect that is constant on them.
        """
        chain = np.zeros_like(effects)
        for vector in self.basis:
            chain = 2 * chain + _parity(effects & vector)
        return chain, 1 - 2 * (_parity(effects & ~self.origin) ^ _parity(chain))

    def cosets(self) -> Int[np.ndarray, "cosets runs"]:
        """It and the fractions parallel to it, which together hold every arm once."""
        basic = {_leading(vector) for vector in self.basis}
        others = tuple(bit for bit in Fraction.whole(self.factors).basis if bit not in basic)
        return Fraction(self.factors, others).arms[:, None] ^ self.arms

    @property
    def word_lengths(self) -> tuple[int, ...]:
        """How many effects of 1, 2, ... factors are constant on it."""
        distances = np.sort(np.bitwise_count(self.arms ^ self.origin))
        return _word_lengths(self.factors, tuple(distances.tolist()))

    @property
    def resolution(self) -> int | None:
        """The length of its shortest word; None for the full factorial."""
        if self.is_whole:
            return None
        return next(length for length, n in enumerate(self.word_lengths, 1) if n)


def _parity(masks: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
    """1 where an odd number of bits is set."""
    return (np.bitwise_count(masks) & 1).astype(np.int32)


def _leading(vector: int) -> int:
    return 1 << vector.bit_length() - 1


def _echelon(vectors: Int[np.ndarray, " n"]) -> tuple[int, ...]:
    basis: list[int] = []
    while top := int(vectors.max(initial=0)):
        vectors = np.minimum(vectors, vectors ^ top)
        basis = [*(min(vector, vector ^ top) for vector in basis), top]
    return tuple(basis)


@functools.lru_cache(4096)
def _word_lengths(factors: int, distances: tuple[int, ...]) -> tuple[int, ...]:
    """By MacWilliams' identities, from the distances between the runs."""
    counts = np.bincount(distances).tolist()
    return tuple(
        sum(
            count * (-1) ** odd * math.comb(far, odd) * math.comb(factors - far, length - odd)
            for far, count in enumerate(counts)
            for odd in range(min(far, length) + 1)
        )
        // len(distances)
        for length in range(1, factors + 1)
    )
