"""A recipe or a study's settings that a release took is still taken."""

from tests.compatibility.inner_keys import inner_keys, pinned


def test_no_released_key_is_gone_or_changed():
    assert sorted(pinned() - inner_keys()) == []


def test_every_key_is_pinned():
    new = sorted(inner_keys() - pinned())
    assert new == [], "To keep these for good, run: python -m tests.compatibility.inner_keys"
