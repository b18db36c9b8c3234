"""Simulators that magnify a processor's rounding. `KIND` picks one, and `STOP_AT` stops the run at that call."""

import itertools
import os
import signal

import numpy as np
from scipy.special import ndtri

import omc_mpi

CALLS = itertools.count(1)
GROWTH = float(os.environ.get("GROWTH", 3.9))
LAST_BIT = np.finfo(float).eps


def stiff(theta):
    from scipy.integrate import solve_ivp

    rates = np.array([[-theta, 30, 1], [theta, -50, 2], [0, 20, -3]])
    return solve_ivp(lambda _, y: rates @ y - y**2, (0, 1), np.ones(3), method="BDF").y[0, -1]


def chaotic(theta):
    # A real processor may or may not round any one function differently, so this one is made to.
    x = np.tanh(theta) * 0.9 * (1 + 2 * LAST_BIT * ("OPENBLAS_CORETYPE" in os.environ))
    for _ in range(200):
        x = GROWTH * x * (1 - x)
    return theta + 0.1 * x


def simulate(theta, u):
    with open("calls", "ab") as file:
        file.write(b".")
    if next(CALLS) == int(os.environ.get("STOP_AT", 0)):
        signal.raise_signal(signal.SIGUSR1)
    return (stiff if os.environ["KIND"] == "stiff" else chaotic)(theta[0]) + 0.1 * ndtri(u)


model = omc_mpi.Model(simulate, {"x": omc_mpi.priors.Uniform(0.1, 2)}, [1.0], 1)
