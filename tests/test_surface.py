"""A program written against a release keeps working."""

from tests.surface import pinned, surface


def test_nothing_that_was_offered_is_gone():
    assert sorted(pinned() - surface()) == []


def test_all_that_is_offered_is_pinned():
    unpinned = sorted(surface() - pinned())
    assert not unpinned, "Give these a leading underscore, or run python -m tests.surface."
