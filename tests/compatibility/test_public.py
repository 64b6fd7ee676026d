"""A program written against a release keeps working."""

from tests.compatibility.surface import pinned, surface


def test_nothing_that_was_released_is_gone_or_changed():
    assert sorted(pinned() - surface()) == []


def test_all_that_is_public_is_pinned():
    new = sorted(surface() - pinned())
    assert new == [], "To keep these for good, run: python -m tests.compatibility.surface"
