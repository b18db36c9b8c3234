"""A normal distribution whose mean is also its standard deviation: two statistics for one parameter."""

import numpy as np
from scipy.special import ndtri

from omc_mpi.model.model import Model
from omc_mpi.model.priors.distributions import Uniform
from omc_mpi.numerics.arrays import Array


def simulate(theta: Array, u: Array) -> Array:
    draws = theta * (1 + ndtri(u))
    return np.stack([draws.mean(axis=1), draws.var(axis=1)], axis=1)


model = Model(
    simulate,
    priors={"theta": Uniform(0, 10)},
    observed=[2.7, 12.8],
    u_dim=10,
    vectorized=True,
    scale=[2.7, 12.8],
    epsilon=[1, 0.5, 0.25, 0.1],
    name="linked-normal",
)
