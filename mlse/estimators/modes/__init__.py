"""Oscillation modes of a recording, from its empirical orthogonal functions."""
