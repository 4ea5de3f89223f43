import jax
import numpy as np
import pytest

from jaxtuples._kernels.shuffling import permutations
from jaxtuples.designs import _redraws
from jaxtuples.designs._allocation import Allocation
from tests.helpers import keys

UNITS, ALLOCATION = 240, Allocation.of((2, 1, 1, 1, 1))


def test_only_many_contrasts_are_screened():
    def screened(mains, interactions):
        levels = [0.01 ** (1 / count) for count in (mains, interactions) for _ in range(count)]
        return _redraws.contrasts_to_screen(levels, 2, 1280)

    assert [screened(1, 0), screened(2, 1), screened(6, 15)] == [0, 0, 6]


@pytest.mark.parametrize("seed", range(3))
def test_a_screen_takes_the_candidate_that_the_transforms_take(seed):
    rng = np.random.default_rng(seed)
    positions = permutations(keys(1, seed)[0], 3, UNITS)
    scores, weights = rng.normal(size=(UNITS, 2)), rng.normal(size=(6, 5)) / UNITS**0.5
    arms = np.asarray(ALLOCATION.arm_of(positions))
    rotated = np.array([np.roll(arm, -shift) for arm in arms for shift in range(UNITS)])
    imbalances = ((weights[:, rotated] @ scores) ** 2).sum(2).T

    def choices(limits, count=3 * UNITS):
        drawn = _redraws._Round(positions, scores, weights, limits, np.int32(count))
        return [min(int(choice), count) for choice in both(drawn)]

    limits = np.quantile(imbalances, 0.4, axis=0)
    first = np.flatnonzero((imbalances <= limits).all(1))[0]
    assert choices(limits) == [first, first]
    assert choices(limits, count=first) == [first, first]  # None of those allowed will do.
    assert choices(limits * 1e-9) == [3 * UNITS] * 2
    for contrast in (0, 5):  # Where rounding decides, it decides alike.
        for nudge in np.arange(-4, 5) * 1e-7:
            edge = imbalances[first, contrast] * (1 + nudge)
            screen, full = choices(np.where(np.arange(6) == contrast, edge, limits))
            assert screen == full


@jax.jit
def both(drawn):
    screen = _redraws._first_by_screen(ALLOCATION, 2, drawn)
    return screen, _redraws._first_in_full(ALLOCATION, True, drawn)
