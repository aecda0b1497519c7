"""Second opinions on a result that looks converged."""
