"""Recipes of the kind ``single-machine``: one unit on an equivalent grid."""
