"""One sample of a problem in time, by either solver. Each stage of a step is a stationary problem."""
