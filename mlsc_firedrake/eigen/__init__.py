"""One sample of an eigenproblem, by either solver."""
