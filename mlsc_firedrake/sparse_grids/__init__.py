"""Sparse grids: index sets, surpluses, and the polynomial expansion that they sum to."""
