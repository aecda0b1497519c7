"""Small probabilities, by a model of the margin to failure and by samples where it counts.

Points are given by their normal scores, so the distribution is the standard normal one throughout.
"""
