"""The rate of an exponential distribution, from the mean of two draws."""

import numpy as np

from omc_mpi.model.model import Model
from omc_mpi.model.priors.distributions import Gamma
from omc_mpi.numerics.arrays import Array


def simulate(theta: Array, u: Array) -> Array:
    return -np.log1p(-u).mean(axis=1, keepdims=True) / theta


model = Model(
    simulate,
    priors={"rate": Gamma(1, 1)},
    observed=[10.0],
    u_dim=2,
    vectorized=True,
    epsilon=[1, 0.1, 0.01],
    name="exponential",
)
