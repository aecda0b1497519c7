"""Multilevel stochastic collocation: three strategies that choose the levels and the sparse grid of each.

``apriori`` is the algorithm of Lang, Scheichl and Silvester (2019), which is called "the paper" here. ``balanced`` puts
measurements in place of its assumed rates, and checks its answer at random points. ``fixed`` adapts no grid at all.
"""
