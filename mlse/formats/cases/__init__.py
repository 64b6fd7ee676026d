"""Grids from MATPOWER and PSS/E files, built-in names and pandapower networks."""

from mlse.formats.cases.reading import builtin_grids, read_case_file, read_grid

__all__ = ["builtin_grids", "read_case_file", "read_grid"]
