"""Posteriors with chosen points and weights, for testing what reads one."""

import numpy as np
from scipy.special import ndtri

from omc_mpi.results.estimate import PRIOR_LEVELS, Round
from omc_mpi.results.posterior import Posterior
from omc_mpi.results.status import Status


def made_up(theta, weights=None, names=None, **changes):
    size, dim = theta.shape
    weights = np.full(size, 1 / size) if weights is None else weights / weights.sum()
    ess = 1 / np.square(weights).sum()
    fields = {
        "names": names or tuple(f"p{number}" for number in range(dim)),
        "theta": theta,
        "weights": weights,
        "log_weights": np.log(weights, out=np.full(size, -np.inf), where=weights > 0),
        "index": np.arange(size),
        "distance": np.where(weights > 0, 0.01, np.inf),
        "status": np.where(weights > 0, Status.ACCEPTED, Status.FAILED).astype(np.int8),
        "particle_simulations": np.full(size, 3),
        "observed": np.zeros(1),
        "statistic_names": None,
        "prior_quantiles": np.outer(ndtri(PRIOR_LEVELS), np.full(dim, 2.0)),
        "rounds": (Round(0.1, np.count_nonzero(weights), ess, 3 * size),),
        "ess": ess,
        "simulations": 3 * size,
        "derivatives": 0,
        "failures": 0,
        "pareto_k": np.nan,
        "log_evidence": None,
        "complete": True,
        "warnings": (),
        "settings": {"model": "made-up", "method": "omc"},
    }
    return Posterior(**fields | changes)
