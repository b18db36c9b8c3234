"""Learning the law of z given the statistics. The data say only where it must be at its best.

Simulations come in a random order, so that row i is in fold i % FOLDS, and any first few are a fair sample.
"""
