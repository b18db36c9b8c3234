"""`--method synthetic`: the posterior from a law that is fitted to simulations, for simulators that cannot be solved.

`tabulating` and `simulating` give simulations, `training` learns a law from them, and `conditioning` reads it at the
data. `fitting` runs those two as stages, and `rounds` decides where to simulate next. Everything works in z, the
prior's normal coordinates.
"""
