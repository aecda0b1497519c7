"""Small probabilities: a model of the margin to failure, and samples where it counts. All in normal scores."""
