"""An M/G/1 queue, seen only through the times between 50 departures."""

import numpy as np

from omc_mpi.model.model import Model
from omc_mpi.model.priors.distributions import Uniform
from omc_mpi.numerics.arrays import Array

CUSTOMERS = 50


def departure_gaps(theta: Array, u: Array) -> Array:
    service = theta[:, :1] + theta[:, 1:2] * u[:, :CUSTOMERS]
    arrival = np.cumsum(-np.log1p(-u[:, CUSTOMERS:]), axis=1) / theta[:, 2:]
    gaps = np.empty_like(service)
    departure = np.zeros(len(u))
    for customer in range(CUSTOMERS):
        gaps[:, customer] = service[:, customer] + np.maximum(arrival[:, customer] - departure, 0.0)
        departure += gaps[:, customer]
    return gaps


def simulate(theta: Array, u: Array) -> Array:
    gaps = departure_gaps(theta, u)
    return np.stack([gaps.min(axis=1), np.median(gaps, axis=1), gaps.max(axis=1)], axis=1)


model = Model(
    simulate,
    priors={
        "min_service": Uniform(0, 10),
        "service_range": Uniform(0, 10),
        "arrival_rate": Uniform(0, 1 / 3),
    },
    observed=[1.12, 4.05, 21.51],
    u_dim=2 * CUSTOMERS,
    vectorized=True,
    epsilon=[5, 2, 1],
    truth=[1, 4, 0.2],
    name="mg1",
)
