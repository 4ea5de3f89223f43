"""A small part of `benchmarks/evidence/levels.py`."""

import pytest

from benchmarks.evidence._layouts import MAKE_UPS
from benchmarks.evidence.levels import Cell, rates


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("layout", "variance", "population", "adjusted", "compliers"),
    [
        ("triples", "contrast_pairs", "units", True, False),
        ("mixed", "auto", "units", False, True),
        ("mixed", "auto", "sample", False, False),
        ("quarters", "auto", "units", False, False),
        ("partial", "auto", "units", False, False),
    ],
)
def test_levels_with_twenty_blocks(x64, layout, variance, population, adjusted, compliers):
    for process, *weighting in [
        ("constant", False, False, False),
        ("skewed", True, True, False),
        ("varying", False, False, layout in MAKE_UPS),
    ]:
        cell = Cell(layout, 20, variance, population, adjusted, compliers, process, *weighting)
        found = rates(cell, 2000)
        assert 0.01 < found["size"] < 0.07, cell
        assert found["joint_size"] < 0.07, cell


def test_adjustment_with_a_thin_arm_and_uneven_weights(x64):
    cell = Cell("unblocked", 100, "auto", "units", True, False, "varying", True, True, True)
    assert 0.02 < rates(cell, 4000)["size"] < 0.065
