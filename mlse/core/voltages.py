"""The bounds, in per unit, of what a live voltage can read."""

DEAD_VOLTAGE = 0.1
"""Below this a bus is dead, or its meter is."""
MOST_VOLTAGE = 2.0
"""Above this a reading is wild, or in another unit."""
