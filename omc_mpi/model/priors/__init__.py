"""Priors: ours, SciPy's, and joint ones."""
