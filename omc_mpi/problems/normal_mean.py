"""The mean of a normal distribution, from two draws."""

import numpy as np
from scipy.special import ndtri

from omc_mpi.model.model import Model
from omc_mpi.model.priors.distributions import Normal
from omc_mpi.numerics.arrays import Array


def simulate(theta: Array, u: Array) -> Array:
    noise = ndtri(u)
    return theta + (noise[:, :1] + noise[:, 1:]) / 2


model = Model(
    simulate,
    priors={"mean": Normal(0, np.sqrt(10))},
    observed=[0.0],
    u_dim=2,
    vectorized=True,
    epsilon=[1, 0.1, 0.01],
    name="normal-mean",
)
