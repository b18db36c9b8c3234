"""Light priors. They spare every rank the time and memory of importing `scipy.stats`."""

from omc_mpi.model.priors.distributions import Gamma, LogNormal, Normal, Uniform

__all__ = ["Gamma", "LogNormal", "Normal", "Uniform"]
