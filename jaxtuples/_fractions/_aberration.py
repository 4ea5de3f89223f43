"""The fractions and blocks that give up the highest interactions.

`minimum_aberration.csv` holds the first design of each size in Chen, Sun and Wu (1993) and, from
128 runs, in Xu (2009). It is kept here because a seed must keep its assignment, whatever a package
does later. Bit `i` of a column stands for basic factor `i + 1`.
"""

import csv
import functools
import itertools
from collections.abc import Iterator
from importlib import resources

from jaxtuples._checking.shapes import whole_number
from jaxtuples._fractions._fraction import Fraction

_MOST_RUNS_SEARCHED = 128


def minimum_aberration(factors: int, runs: int) -> Fraction:
    """The fraction with the fewest short words, all of whose generators are positive."""
    fewest = 2 ** factors.bit_length()
    if whole_number("runs", runs).bit_count() != 1 or not fewest <= runs <= 2**factors:
        raise ValueError(
            f"runs must be a power of 2, from {fewest} to {2**factors:,} for {factors} factors, "
            f"not {runs}."
        )
    bits = int(runs).bit_length() - 1
    if (columns := _columns(factors, bits)) is None:
        raise ValueError(
            f"The catalogue has no fraction of {factors} factors in {runs:,} runs. Use up to 128 "
            "runs, or name one with generators=."
        )
    words = [
        (sum(1 << factors - 1 - k for k in range(factors) if k == own or column >> k & 1), 1)
        for own, column in enumerate(columns[bits:], bits)
    ]
    fraction = Fraction.of_words(factors, words)
    assert fraction is not None
    return fraction


def principal_block(fraction: Fraction, size: int) -> Fraction:
    """The runs that share a block with run 0, as a fraction of the basic factors.

    Of all that confound no main effect, it confounds the fewest effects of two factors, then of
    three, and so on.
    """
    if whole_number("block_size", size).bit_count() != 1 or not 2 <= size < fraction.runs:
        raise ValueError(
            f"block_size must be a power of 2 that is at least 2 and below the {fraction.runs:,} "
            f"arms, not {size}. For blocks that hold every arm, leave it out."
        )
    bits = int(size).bit_length() - 1
    return (
        _of_factorial(fraction.factors, bits) if fraction.is_whole else _by_search(fraction, bits)
    )


def _of_factorial(factors: int, bits: int) -> Fraction:
    """Where there are more factors than columns, each column is used equally often."""
    rounds, rest = divmod(factors, 2**bits - 1)
    if (last := _columns(rest, bits)) is None:
        raise ValueError(f"The catalogue has no blocks of {2**bits:,}. Use up to 128 units.")
    columns = _basic(bits) + [c for c in range(1, 2**bits) if c.bit_count() > 1]
    columns = columns * rounds + last
    basis = [
        sum(1 << factors - 1 - k for k, column in enumerate(columns) if column >> bit & 1)
        for bit in range(bits)
    ]
    return Fraction.spanning(factors, [0, *basis])


@functools.cache
def _by_search(fraction: Fraction, bits: int) -> Fraction:
    if fraction.runs > _MOST_RUNS_SEARCHED:
        raise ValueError(
            f"A fraction in smaller blocks can have {_MOST_RUNS_SEARCHED} runs at most."
        )

    def words(basis: tuple[int, ...]) -> tuple[int, ...]:
        steps = tuple(fraction.arm_of(run) ^ fraction.origin for run in basis)
        return Fraction(fraction.factors, steps).word_lengths

    best = min(_subspaces(len(fraction.basis), bits), key=words)
    if words(best)[0]:
        raise ValueError(
            f"Blocks of {2**bits} would confound a main effect of this fraction. Use larger "
            "blocks, or more runs."
        )
    return Fraction(len(fraction.basis), best)


def _subspaces(bits: int, dimension: int) -> Iterator[tuple[int, ...]]:
    """Every basis in reduced echelon form."""
    for leads in itertools.combinations(Fraction.whole(bits).basis, dimension):
        rows = ([lead + rest for rest in range(lead) if not rest & sum(leads)] for lead in leads)
        yield from itertools.product(*rows)


def _basic(count: int) -> list[int]:
    return [1 << bit for bit in range(count)]


def _columns(factors: int, bits: int) -> list[int] | None:
    if factors <= bits:
        return _basic(factors)
    added = [2**bits - 1] if factors == bits + 1 else _catalogue().get((2**bits, factors))
    return added and _basic(bits) + added


@functools.cache
def _catalogue() -> dict[tuple[int, int], list[int]]:
    text = (resources.files("jaxtuples._fractions") / "minimum_aberration.csv").read_text("utf-8")
    return {
        (int(row["runs"]), int(row["factors"])): list(map(int, row["columns"].split()))
        for row in csv.DictReader(text.splitlines())
    }
