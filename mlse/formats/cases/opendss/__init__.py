"""Multiphase circuits from OpenDSS scripts."""

from mlse.formats.cases.opendss.reading import CircuitFile, read_circuit

__all__ = ["CircuitFile", "read_circuit"]
