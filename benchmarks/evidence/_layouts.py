"""The kinds of experiment whose levels `levels.py` measures."""

import itertools
from typing import Any, NamedTuple

import numpy as np

import jaxtuples as jt
from jaxtuples.numpy._analysis import Schemes

MAKE_UPS = {
    "pairs": [(1, 1)],
    "triples": [(1, 1, 1)],
    "mixed": [(1, 1, 1), (2, 1, 1), (1, 1, 1), (3, 2, 2), (1, 1, 1), (1, 1, 1)],
    "sites": [(6, 4, 4), (4, 5, 7), (9, 6, 5), (4, 4, 4), (5, 8, 4), (7, 5, 6)],
}
# The number of factors, and for each replicate in turn the effects that define its blocks.
CONFOUNDED = {
    "halves": (3, [[0b111]]),
    "quarters": (4, [[0b1110, 0b1001]]),
    "partial": (3, [[0b111], [0b110], [0b011]]),
}
FACTORIAL = ["unblocked", "multilevel", "fraction", *CONFOUNDED]


class Layout(NamedTuple):
    """Each block's units in each arm, and two effects that both equal that of a `dose`.

    `aliased` gives each arm's sign in an effect that is 0 on average. `places` holds each block's
    set of places in the order of the covariate, among which it is dealt at random.
    """

    make_ups: np.ndarray
    contrast: jt.contrasts.Contrast
    dose: np.ndarray
    aliased: Any = 0
    confounding: Any = None
    places: Any = None


def layout(name: str, blocks: int) -> Layout:
    """With no blocks, the arms have about that many units, half as many, and twice as many."""
    if name in CONFOUNDED:
        return _confounded(*CONFOUNDED[name], blocks + 3 * (name == "quarters"))
    if name == "multilevel":
        contrast = jt.contrasts.effect({"a": 2, "b": 3}, "b")
        return Layout(np.ones((blocks, 6), int), contrast, np.arange(6) % 3 > 0)
    if name == "fraction":
        design = jt.designs.MatchedFraction(7, runs=8)
        last = np.asarray(design.effects(1))[:2, design.fraction.arms]
        return Layout(np.ones((blocks, 8), int), jt.contrasts.matrix(last), (last > 0).sum(0))
    if name == "unblocked":
        make_ups = np.array([[blocks, blocks // 2 + 1, 2 * blocks]])
    else:
        make_ups = np.array(list(itertools.islice(itertools.cycle(MAKE_UPS[name]), blocks)))
    arms = make_ups.shape[1]
    return Layout(make_ups, jt.contrasts.against_control(arms), np.arange(arms) > 0)


def _confounded(factors: int, schemes: list[list[int]], blocks: int) -> Layout:
    arm, kinds = np.arange(2**factors), 2 ** len(schemes[0])
    fractions = [
        sum(np.bitwise_count(arm & word) % 2 << bit for bit, word in enumerate(words)) == kind
        for words in schemes
        for kind in range(kinds)
    ]
    kind = np.arange(blocks) % len(fractions)
    found = Schemes.of(np.array(fractions, int), kind, np.zeros(blocks, bool))
    main = np.asarray(jt.contrasts.factorial(factors, order=1))[[0, 2]]
    return Layout(
        np.array(fractions, int)[kind],
        jt.contrasts.matrix(main),
        (main > 0).sum(0),
        1.0 - 2 * (np.bitwise_count(arm & (schemes[0][-1] ^ 1)) % 2),
        found.arranged(np.ones(blocks, bool))[1],
        np.arange(blocks) // kinds * (len(schemes) == 1),
    )


def dealt(chosen: Layout, rng: np.random.Generator, count: int) -> np.ndarray:
    """Each block's place in the order of the covariate, in `count` experiments."""
    blocks = len(chosen.make_ups)
    if chosen.places is None:
        return np.broadcast_to(np.arange(blocks), (count, blocks))
    whole = blocks // chosen.confounding.kinds * chosen.confounding.kinds
    places = np.argsort(rng.random((count, blocks)), 1)  # The last are those left spare.
    places[:, :whole].sort(1)
    return np.take_along_axis(places, np.argsort(chosen.places + rng.random(places.shape), 1), 1)
