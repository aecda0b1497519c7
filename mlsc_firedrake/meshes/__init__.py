"""Nested meshes, their curved shapes, and the domain of one sample."""
