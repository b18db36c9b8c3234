"""Predators and prey, with noise added at each of 50 steps. All 100 populations are the statistics."""

from importlib.resources import files

import numpy as np
from scipy.special import ndtri

from omc_mpi.model.model import Model
from omc_mpi.model.priors.distributions import LogNormal
from omc_mpi.numerics.arrays import Array

STEPS = 50
HALF_STEP = 0.5


def simulate(theta: Array, u: Array) -> Array:
    growth, predation, death = np.ascontiguousarray(theta.T)

    def slope(populations: Array) -> Array:
        prey, predators = populations
        eaten = predation * prey * predators
        return np.stack([growth * prey - eaten, eaten - death * predators])

    noise = 10 * ndtri(u).reshape(len(u), 2, STEPS).T
    populations = np.full((2, len(u)), 100.0)
    history = np.empty_like(noise, order="C")
    for step in range(STEPS):
        for _ in range(2):
            k1 = slope(populations)
            k2 = slope(populations + HALF_STEP / 2 * k1)
            k3 = slope(populations + HALF_STEP / 2 * k2)
            k4 = slope(populations + HALF_STEP * k3)
            populations = populations + HALF_STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        populations = history[step] = np.maximum(populations + noise[step], 0.0)
    return history.T.reshape(len(u), 2 * STEPS)


def _observed() -> dict[str, Array]:
    lines = (files(__package__) / "data" / "lotka-volterra-observed.csv").read_text().splitlines()
    _, prey, predator = np.loadtxt(lines, delimiter=",", skiprows=1, unpack=True)
    return {"prey": prey, "predator": predator}


model = Model(
    simulate,
    priors={
        "prey_growth": LogNormal(0.25, 0.5),
        "predation": LogNormal(0.001, 0.5),
        "predator_death": LogNormal(0.25, 0.5),
    },
    observed=_observed(),
    u_dim=2 * STEPS,
    vectorized=True,
    scale=100,
    epsilon=[5, 4, 3],
    truth=[0.2, 0.001, 0.2],
    name="lotka-volterra",
)
