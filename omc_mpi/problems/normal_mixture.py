"""The common mean of a wide and a narrow normal distribution, from one draw of their mixture."""

import numpy as np
from scipy.special import ndtri

from omc_mpi.model.model import Model
from omc_mpi.model.priors.distributions import Uniform
from omc_mpi.numerics.arrays import Array


def simulate(theta: Array, u: Array) -> Array:
    return theta + ndtri(u[:, 1:]) * np.where(u[:, :1] < 0.5, 1.0, 0.1)


model = Model(
    simulate,
    priors={"mean": Uniform(-10, 10)},
    observed=[0.0],
    u_dim=2,
    vectorized=True,
    epsilon=[1, 0.1, 0.025, 0.01],
    name="normal-mixture",
)
