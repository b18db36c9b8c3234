"""The posterior predictive as a stage: one simulation with new noise at each of N draws from a posterior."""

import hashlib
from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.closing import Closing
from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.results.estimate import Estimate
from omc_mpi.settings import MAX_PARTICLES
from omc_mpi.simulation.evaluation.evaluator import Evaluator

NAME = "predictive"


@dataclass
class PosteriorDraws(Rows):
    theta: Array  # (n, Dθ)


@dataclass
class Simulated(Rows):
    statistics: Array  # (n, Dy), NaN where the simulation failed.


@dataclass(frozen=True)
class Predict(Plan[Simulated]):
    gives = Simulated

    def advance(self, setup: Setup, evaluator: Evaluator, carried: PosteriorDraws) -> Simulated:
        tasks = evaluator.tasks
        evaluator.u_index = MAX_PARTICLES + tasks  # No particle's, so that a crash of one is not held against another.
        u = Stream(setup.settings.seed, "predictive u").uniform(tasks, setup.model.u_dim or 1)
        return Simulated(evaluator.statistics(np.arange(len(tasks)), carried.theta, u))


def stage_name(posterior: Estimate) -> str:
    """Another posterior, as after an extension, is another stage."""
    digest = hashlib.blake2b(posterior.theta.tobytes() + posterior.weights.tobytes(), digest_size=6)
    return f"{NAME}-{digest.hexdigest()}"


def stage(posterior: Estimate, size: int, seed: int) -> Closing[Simulated]:
    draws = PosteriorDraws(posterior.theta[drawn_points(posterior, size, seed)])
    return Closing(stage_name(posterior), Predict(), size, draws)


def drawn_points(posterior: Estimate, size: int, seed: int) -> Array:
    """The draws are independent, and each follows from its number alone. So asking for more repeats none."""
    kept = np.flatnonzero(posterior.weights)
    edges = np.cumsum(posterior.weights[kept])
    levels = Stream(seed, "predictive theta").uniform(np.arange(size), 1)[:, 0] * edges[-1]
    return kept[edges.searchsorted(levels)]
