"""Multilevel stochastic collocation: the telescoping sum of sparse grids, its error budget and its check."""
