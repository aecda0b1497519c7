"""Multilevel Monte Carlo and quasi-Monte Carlo sampling, and a surrogate that is fitted to the samples."""
