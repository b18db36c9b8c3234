"""A model of several parameters, slow enough on ranks to be worth helping. It notes the rank of each call."""

import json
import os
import time
from pathlib import Path

import numpy as np

import omc_mpi
from omc_mpi.priors import Normal
from omc_mpi.runtime.work.orders import SLOW
from tests.runtime.rigged import RANK, calls, hang

CHECKS, MATCHING = 13, 40
"""The simulations of the model's checks; and fewer than `exact` then makes in a stage of one task."""
PRIORS = {name: Normal() for name in "abc"}


def callers():
    return np.frombuffer(Path("calls").read_bytes(), np.uint8)


def make(nap=0.0, hangs_at=np.inf):
    def simulate(theta, rng):
        with open("calls", "ab") as file:
            file.write(bytes([RANK]))
        if RANK == 1 and calls() >= hangs_at:
            hang()
        time.sleep(nap)
        return rng.normal(theta, 2.0)

    return omc_mpi.Model(simulate, PRIORS, [0.5, -0.5, 1.0])


def sample_alone(model, output=None, **options):
    return omc_mpi.sample(make(), output=output, sequence="random", quiet=True, **options)


def model():
    return make(1.2 * SLOW, **json.loads(os.environ["RIG"]))
