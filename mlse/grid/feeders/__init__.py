"""Multiphase grids: a circuit as a ``Grid``, its power flow, and its measurement function."""
