"""Random points, and what can be learnt from values at them."""
