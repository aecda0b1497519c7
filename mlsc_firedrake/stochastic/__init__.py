"""Sparse grids over independent random parameters. Nothing here imports Firedrake."""
