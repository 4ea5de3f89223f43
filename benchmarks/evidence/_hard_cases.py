"""The experiments of `hard_levels.py`: rare events, heavy tails and unequal shares."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxtuples.numpy._analysis import Observed, Options


def _event(rate: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda z: 1.0 * (z > special.ndtri(1 - rate))


# Each outcome is a function of a standard normal, which goes with the matched covariate.
OUTCOMES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "normal": lambda z: z,
    **{f"{rate:.0%}": _event(rate) for rate in (0.01, 0.03, 0.1, 0.2, 0.5)},
    "counts": lambda z: np.floor(np.exp(1.2 * z - 1.2)),  # 84% are 0.
    "heavy": lambda z: z * np.exp(z**2 / 6),  # Symmetric, with the tails of a t with 3 df.
    "lognormal": np.exp,
}
SHARES = [(1, 1, 1), (2, 1, 1), (4, 1, 1), (10, 1, 1)]
DESIGNS = [
    *itertools.product(["blocks"], (6, 20), [(1, 1), (10, 1)]),
    ("blocks", 20, (3, 1, 1)),
    ("blocks", 100, (1, 1, 1)),
    ("blocks", 100, (10, 1)),
    *itertools.product(["strata"], (96, 480), [SHARES[0], *SHARES[2:]]),
    *itertools.product(["unblocked"], (48, 240, 960), SHARES),
]
STRATA = 4
FEATURES = {
    ("blocks", 20, (10, 1)): ("clusters", "attrition"),
    ("unblocked", 240, (1, 1, 1)): ("clusters", "attrition", "adjusted"),
    ("unblocked", 240, (10, 1, 1)): ("clusters", "attrition", "adjusted"),
}


class Case(NamedTuple):
    """One combination. The `size` counts small blocks, and otherwise units."""

    layout: str
    size: int
    shares: tuple[int, ...]
    feature: str
    outcome: str

    @property
    def options(self) -> Options:
        """What `analyze` is asked."""
        return Options(joint=len(self.shares) > 2, adjusts=self.feature == "adjusted")

    @property
    def make_ups(self) -> np.ndarray:
        """Each block's units in each arm."""
        if self.layout == "blocks":
            return np.tile(self.shares, (self.size, 1))
        blocks = STRATA if self.layout == "strata" else 1
        return np.tile(self.shares, (blocks, 1)) * self.size // (blocks * sum(self.shares))


def cases() -> Iterator[Case]:
    """Every combination."""
    for design in DESIGNS:
        for feature in ("none", *FEATURES.get(design, ())):
            yield from (Case(*design, feature, outcome) for outcome in OUTCOMES)


def draw(case: Case, rng: np.random.Generator, count: int) -> Observed:
    """`count` experiments in which no arm affects anyone, blocked on one covariate."""
    blocks, arms = case.make_ups.shape
    block, arm = np.divmod(np.repeat(np.arange(blocks * arms), case.make_ups.ravel()), arms)
    shape = count, len(arm)
    x = rng.normal(size=shape)
    if blocks > 1:
        x = rng.permuted(np.sort(x, 1).reshape(count, blocks, -1), axis=2).reshape(shape)
    extra, weights = rng.normal(size=shape), np.ones(shape)
    y = OUTCOMES[case.outcome]((x + extra) / 2 + rng.normal(size=shape) / 2**0.5)
    if case.feature == "clusters":
        weights = np.ceil(rng.lognormal(2.5, 0.7, shape))
    if case.feature == "attrition":
        weights *= rng.random(shape) < 0.75
    return Observed(
        y * (weights > 0),
        extra[..., None] if case.feature == "adjusted" else None,
        weights,
        None,
        np.broadcast_to(arm.astype(np.int32), shape),
        np.broadcast_to(block.astype(np.int32), shape),
        # As strata, which get the same formulas, all shares of one size are one program.
        counts=(1,) * arms,
        blocks=blocks,
        is_regular=False,
        has_leftovers=False,
    )
