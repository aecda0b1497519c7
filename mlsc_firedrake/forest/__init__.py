"""Bisected meshes and the polynomials on them, as plain arrays. Nothing here imports Firedrake."""
