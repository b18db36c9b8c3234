"""Five series with a hidden state as vectorised `Steps`, and the Kalman smoother of one of them."""

from typing import Any, NamedTuple

import numpy as np

from omc_mpi import Steps
from omc_mpi.numerics.arrays import Array

FIRST_LEVEL = (1000.0, 200.0)  # The mean and sd of the Nile's level, a year before the first reading.
TOWN = 38_000
Rng = np.random.Generator


def nile(times: int, *, vectorized: bool = True, with_level: bool = False) -> Steps:
    def start(theta: Array, rng: Rng, n: int | None = None) -> Any:
        return rng.normal(*FIRST_LEVEL, n)

    def step(level: Any, year: int, theta: Array, rng: Rng) -> tuple:
        level = rng.normal(level, theta[0])
        flow = rng.normal(level, theta[1])
        return level, {"flow": flow, "level": level} if with_level else flow

    return Steps(start, step, range(1871, 1871 + times), vectorized)


def hidden_markov(times: int) -> Steps:
    def step(state: Array, time: int, theta: Array, rng: Rng) -> tuple:
        reading = rng.normal(theta[2:][state], 1)
        return (rng.random(len(state)) >= theta[state]).astype(int), reading

    return Steps(lambda theta, rng, n: rng.integers(2, size=n), step, range(times), vectorized=True)


def returns(times: int) -> Steps:
    def start(theta: Array, rng: Rng, n: int) -> Array:
        level, memory, kick = theta
        return rng.normal(level, kick / np.sqrt(1 - memory**2), n)

    def step(h: Array, time: int, theta: Array, rng: Rng) -> tuple:
        level, memory, kick = theta
        h = level + memory * (h - level) + kick * rng.normal(size=len(h))
        return h, rng.normal(0, np.exp(h / 2))

    return Steps(start, step, range(times), vectorized=True)


def ricker_counts(times: int) -> Steps:
    def step(size: Array, time: int, theta: Array, rng: Rng) -> tuple:
        log_r, sigma, phi = theta
        size = size * np.exp(log_r - size + rng.normal(0, sigma, len(size)))
        return size, rng.poisson(phi * size)

    return Steps(lambda theta, rng, n: np.ones(n), step, range(times), vectorized=True)


def measles(times: int) -> Steps:
    def start(theta: Array, rng: Rng, n: int) -> tuple:
        return np.full(n, round(theta[2] * TOWN)), np.ones(n, int)

    def step(state: tuple, week: int, theta: Array, rng: Rng) -> tuple:
        reproduction, recovery, share, reported = theta
        susceptible, infected = state
        recovered = 0
        for _day in range(7):
            new = rng.binomial(susceptible, -np.expm1(-reproduction * recovery * infected / round(share * TOWN) / 7))
            gone = rng.binomial(infected, -np.expm1(-recovery / 7))
            susceptible = susceptible - new
            infected = infected + new - gone
            recovered = recovered + gone
        return (susceptible, infected), rng.negative_binomial(10, 10 / (10 + reported * recovered + 0.1))

    return Steps(start, step, range(times), vectorized=True)


class Smoothed(NamedTuple):
    """For each θ. The last two have the times along their second axis."""

    log_likelihood: Array
    mean: Array
    variance: Array


def smooth_level(flow: Array, drift: Array, noise: Array) -> Smoothed:
    """The level of `nile`, given all the flows that are not NaN (Rauch, Tung and Striebel 1965)."""
    mean, variance = np.zeros((2, len(drift), len(flow)))
    log_likelihood = np.zeros(len(drift))
    level = FIRST_LEVEL[0]
    doubt = FIRST_LEVEL[1] ** 2
    for time, reading in enumerate(flow):
        doubt = doubt + drift**2
        if not np.isnan(reading):
            spread = doubt + noise**2
            log_likelihood -= ((reading - level) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
            level = level + doubt / spread * (reading - level)
            doubt = doubt * noise**2 / spread
        mean[:, time] = level
        variance[:, time] = doubt
    for time in reversed(range(len(flow) - 1)):
        ahead = variance[:, time] + drift**2
        gain = variance[:, time] / ahead
        mean[:, time] += gain * (mean[:, time + 1] - mean[:, time])
        variance[:, time] += gain**2 * (variance[:, time + 1] - ahead)
    return Smoothed(log_likelihood, mean, variance)
