"""Estimating from a live stream."""
