"""Normal scores: the coordinates in which θ and the noise are standard normal under the prior. θ's come first."""

import numpy as np
from scipy import special

from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import LARGEST_SCORE, Array

SCORE_LIMIT = 7.5  # The posterior is cut off here. Soon after it, no double lies between Φ(score) and 1.
NEAR_THE_LIMIT = SCORE_LIMIT - 0.5


def inside(scores: Array) -> Array:
    return np.abs(scores).max(axis=-1) <= SCORE_LIMIT


def near_the_limit(scores: Array) -> Array:
    return np.abs(scores).max(axis=-1) > NEAR_THE_LIMIT


def to_uniform(scores: Array) -> Array:
    return special.ndtr(np.clip(scores, -LARGEST_SCORE, LARGEST_SCORE))


def theta_at(prior: Prior, scores: Array) -> Array:
    return prior.from_unit(to_uniform(scores[:, : prior.dim]))
