"""Levels, their tolerances, and the controller. All it can do is ask for samples at points."""
