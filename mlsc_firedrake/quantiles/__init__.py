"""Quantiles and superquantiles to a tolerance: from a surrogate, or else by the methods for a small probability."""
