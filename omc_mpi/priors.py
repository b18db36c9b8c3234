"""Light priors, which spare every rank the time and memory of importing `scipy.stats`.

Lists as arguments make a vector parameter. Like a frozen SciPy distribution, each has `logpdf(x)` for its log
density, `ppf(q)` for its quantiles, and `support()` for its bounds.
"""

from omc_mpi.model.priors.distributions import Gamma, LogNormal, Normal, Uniform

__all__ = ["Gamma", "LogNormal", "Normal", "Uniform"]
