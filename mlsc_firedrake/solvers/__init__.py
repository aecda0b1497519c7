"""SOLVE: the primal and dual problems on one mesh."""
