"""Calibrating a machine's parameters on its own recordings."""
