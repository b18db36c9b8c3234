"""`--method synthetic`: the posterior from a law that is fitted to simulations, for simulators that cannot be solved.

Everything here works in z, the prior's normal coordinates. scikit-learn is imported inside the functions that use it,
which only rank 0 calls.
"""
