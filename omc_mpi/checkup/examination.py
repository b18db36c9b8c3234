"""The simulations of a check: draws from the prior, a few trial optimisations, and the noise near the data."""

import time
from dataclasses import dataclass

import numpy as np

from omc_mpi.checkup import geometry
from omc_mpi.errors import InputError
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.numerics.streams import Stream
from omc_mpi.optimizers.automatic import Automatic
from omc_mpi.optimizers.base import Goal, Searches
from omc_mpi.optimizers.objective import Objective
from omc_mpi.simulation.binding import model_functions
from omc_mpi.simulation.differences import Differences
from omc_mpi.simulation.evaluator import Evaluator, Failure
from omc_mpi.simulation.preflight import Preflight

SECONDS = 60.0
"""What a check takes by default, unless even the least check takes longer."""
LEAST_PER_PARAMETER, MOST_PER_PARAMETER = 40, 2000
MOST_DRAWS, MOST_TRIALS, MOST_NOISE_DRAWS = 256, 24, 32
MOST_NUMBERS = 2**25
"""In one array. A login node has little memory to spare."""


@dataclass(frozen=True)
class Examination:
    model: Model
    checks: Preflight
    draws: int
    predictive: Array
    """The statistics of the draws at which the simulator worked."""
    failure: Failure | None
    seconds_per_call: float
    trials: Searches
    trial_cost: float
    """The mean simulations of one trial."""
    flat_distances: Array
    """For each trial, the least distance at which a parameter had no effect."""
    noise: Array
    """Scaled statistics at the best θ under several u, less their median."""
    shape: geometry.Shape
    simulations: int


def least_budget(model: Model, checks: Preflight) -> int:
    return checks.simulations + LEAST_PER_PARAMETER * (model.prior.dim + 1)


def default_budget(model: Model, checks: Preflight) -> int:
    affordable = min(SECONDS / max(checks.seconds_per_call, 1e-9), MOST_PER_PARAMETER * (model.prior.dim + 1))
    return max(least_budget(model, checks), int(affordable))


def examine(model: Model, checks: Preflight, seed: int, budget: int) -> Examination:
    """`budget` includes the simulations of `checks`."""
    if budget < least_budget(model, checks):
        raise InputError(f"--budget must be at least {least_budget(model, checks)} to check this model.")
    left, prior = budget - checks.simulations, model.prior
    fitting = MOST_NUMBERS // (len(model.observed) + (model.u_dim or 1))
    draws, noise_draws = min(MOST_DRAWS, left // 5, fitting), min(MOST_NOISE_DRAWS, left // 12, fitting)
    everyone = np.arange(draws)
    evaluator = Evaluator(model, model_functions(model), everyone)
    theta = prior.from_unit(Stream(seed, "check theta").spread(0 * everyone, prior.dim, everyone))
    u = Stream(seed, "check u").uniform(everyone, model.u_dim or 1)

    began = time.perf_counter()
    statistics = evaluator.statistics(everyone, theta, u)
    seconds, failure = (time.perf_counter() - began) / draws, evaluator.failure
    predictive = statistics[np.isfinite(statistics[:, 0])]

    # The first checks' points are there in case all draws failed.
    theta, u = np.concatenate([theta, checks.theta]), np.concatenate([u, checks.u])
    distances = row_norm((np.concatenate([statistics, checks.statistics]) - model.observed) / model.scale)
    left -= int(evaluator.spent.sum() + evaluator.repeats.sum()) + noise_draws
    affordable = min(left // (25 * (prior.dim + 1)), fitting // prior.dim)
    count = min(max(2, affordable), MOST_TRIALS, len(predictive) + len(checks.theta))
    nearest, rows = np.argsort(distances, kind="stable")[:count], np.arange(count)
    # Trials start at the nearest draws. Those had lucky noise, so all but one get a new u.
    u = np.concatenate([u[nearest[:1]], Stream(seed, "trial u").uniform(rows[1:], u.shape[1])])
    limit = min(left // count - geometry.cost(model), 100 * (prior.dim + 1))
    differences = Differences(prior, checks.resolution)
    objective = Objective(evaluator, prior, differences, rows, u, limit, Stream(seed, "check search"), rows)
    trials = Searches.at(theta[nearest], objective.residuals(rows, theta[nearest]))
    Automatic().minimise(objective, trials, Goal(epsilon=0.0))
    trials.differentiate(objective, np.flatnonzero(np.isfinite(trials.distance)))
    trial_cost = float(objective.spent.mean())

    return Examination(
        model,
        checks,
        draws,
        predictive,
        failure,
        seconds,
        trials,
        trial_cost,
        objective.flat,
        _noise(model, evaluator, trials.theta[trials.distance.argmin()], noise_draws, seed),
        geometry.measure(objective, trials, smooth_u=model.u_dim is not None),
        simulations=checks.simulations + int(evaluator.spent.sum() + evaluator.repeats.sum()),
    )


def _noise(model: Model, evaluator: Evaluator, theta: Array, count: int, seed: int) -> Array:
    rows = np.arange(count)
    u = Stream(seed, "check noise").uniform(rows, model.u_dim or 1)
    residuals = evaluator.residuals(rows, np.tile(theta, (count, 1)), u)
    residuals = residuals[np.isfinite(residuals[:, 0])]
    return residuals - np.median(residuals, axis=0) if len(residuals) else np.zeros((1, len(model.observed)))
