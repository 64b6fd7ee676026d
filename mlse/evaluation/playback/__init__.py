"""A unit's playback scored against its recording, beside predictions that use no physics."""
