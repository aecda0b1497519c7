"""The random parameters: their laws, and rules for integrating over them. Nothing here imports Firedrake."""
