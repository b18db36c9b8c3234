"""Seven tasks of the sbibm benchmark (Lueckmann et al. 2021), each written as an ordinary vectorised `Model`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from omc_mpi import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.priors import LogNormal, Normal, Uniform


def two_moons(theta: Array, u: Array) -> Array:
    angle, radius = np.pi * (u[:, 0] - 0.5), 0.1 + 0.01 * ndtri(u[:, 1])
    along, across = (theta[:, 0] + theta[:, 1]) / np.sqrt(2), (theta[:, 1] - theta[:, 0]) / np.sqrt(2)
    return np.stack([radius * np.cos(angle) + 0.25 - np.abs(along), radius * np.sin(angle) + across], axis=1)


def gaussian_linear(theta: Array, u: Array) -> Array:
    return theta + np.sqrt(0.1) * ndtri(u)


def gaussian_mixture(theta: Array, u: Array) -> Array:
    return theta + np.where(u[:, :1] < 0.5, 1.0, 0.1) * ndtri(u[:, 1:])


def slcp(theta: Array, u: Array) -> Array:
    mean_x, mean_y, root_x, root_y, slant = theta.T[:, :, None]
    sd_x = np.sqrt(root_x**4 + 1e-6)
    shared = np.tanh(slant) * root_x**2 * root_y**2 / sd_x
    own = np.sqrt(root_y**4 + 1e-6 - shared**2)
    first, second = ndtri(u[:, 0::2]), ndtri(u[:, 1::2])
    return np.stack([mean_x + sd_x * first, mean_y + shared * first + own * second], axis=2).reshape(len(u), 8)


def lotka_volterra(theta: Array, u: Array) -> Array:
    """The logs of the 20 readings, which say as much about θ as the readings do."""
    growth, predation, death, feeding = np.ascontiguousarray(theta.T)
    constant, coupling = np.stack([growth, -death]), np.stack([-predation, feeding])
    start = np.repeat(np.log([[30.0], [1.0]]), len(u), axis=1)
    logs = _readings(lambda state: constant + coupling * np.exp(state[::-1]), start, interval=2.1, steps=14)
    return np.clip(logs.T.reshape(len(u), 20), np.log(1e-10), np.log(1e4)) + 0.1 * ndtri(u)


def sir(theta: Array, u: Array) -> Array:
    from scipy.stats import binom

    contact, recovery = np.ascontiguousarray(theta.T)

    def slope(logs: Array) -> Array:
        susceptible, infected = contact * np.exp(logs)
        return np.stack([-infected, susceptible - recovery])

    start = np.repeat(np.log([[1 - 1e-6], [1e-6]]), len(u), axis=1)
    infected = np.exp(_readings(slope, start, interval=17.0, steps=17)[:, 1].T)
    return binom.ppf(u, 1000, np.clip(infected, 1e-300, 1))


def _readings(slope: Callable[[Array], Array], state: Array, interval: float, steps: int) -> Array:
    """Ten states, `interval` apart, by classical Runge-Kutta. In logs these systems bear long steps."""
    step, readings = interval / steps, [state]
    for _ in range(9):
        for _ in range(steps):
            k1 = slope(state)
            k2 = slope(state + step / 2 * k1)
            k3 = slope(state + step / 2 * k2)
            state = state + step / 6 * (k1 + 2 * (k2 + k3) + slope(state + step * k3))
        readings.append(state)
    return np.stack(readings)


class Task(NamedTuple):
    simulate: Callable[[Array, Array], Array]
    priors: list[Any]
    u_dim: int
    statistics: Callable[[Any], Array] = np.asarray
    """From an observation as sbibm stores it to what `simulate` returns."""


TASKS = {
    "two_moons": Task(two_moons, [Uniform(-1, 1)] * 2, 2),
    "gaussian_linear": Task(gaussian_linear, [Normal(0, 0.1**0.5)] * 10, 10),
    "gaussian_linear_uniform": Task(gaussian_linear, [Uniform(-1, 1)] * 10, 10),
    "gaussian_mixture": Task(gaussian_mixture, [Uniform(-10, 10)] * 2, 3),
    "slcp": Task(slcp, [Uniform(-3, 3)] * 5, 8),
    "lotka_volterra": Task(lotka_volterra, [LogNormal(np.exp(mean), 0.5) for mean in (-0.125, -3) * 2], 20, np.log),
    "sir": Task(sir, [LogNormal(0.4, 0.5), LogNormal(0.125, 0.2)], 10),
}


def make_model(name: str, observation: ArrayLike) -> Model:
    """The task's model for an observation as sbibm stores it."""
    task = TASKS[name]
    priors = {f"theta_{number}": prior for number, prior in enumerate(task.priors, start=1)}
    return Model(task.simulate, priors, task.statistics(observation), task.u_dim, vectorized=True, name=name)


def load_case(folder: str | Path, name: str, number: int) -> tuple[Array, Array]:
    """An observation and its reference draws, from a folder laid out like sbibm's `sbibm/tasks`."""
    files = Path(folder) / name / "files" / f"num_observation_{number}"
    observation, draws = (
        np.loadtxt(files / file, delimiter=",", skiprows=1)
        for file in ("observation.csv", "reference_posterior_samples.csv.bz2")
    )
    return observation, draws
