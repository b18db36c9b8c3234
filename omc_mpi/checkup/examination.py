"""The simulations of a check: draws from the prior, a small survey for roots, and the noise near the data."""

import time
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.checkup import geometry
from omc_mpi.errors import InputError
from omc_mpi.inference.noise import NOISE_DRAWS, Noise
from omc_mpi.inference.serial import SerialDriver
from omc_mpi.inference.stages import Setup, Stage
from omc_mpi.inference.starts import Starts
from omc_mpi.methods.omc.probes import RootEnds, RootSearches
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.numerics.sequences import ListedPoints, RandomPoints
from omc_mpi.numerics.streams import Stream
from omc_mpi.optimizers.base import Goal
from omc_mpi.results import findings
from omc_mpi.settings import Settings
from omc_mpi.simulation.checks.differences import Differences
from omc_mpi.simulation.checks.preflight import Preflight, open_evaluator
from omc_mpi.simulation.evaluation.failure import Failure

SECONDS = 60.0  # What a check takes by default, unless even the least check takes longer.
LEAST_STEPS, MOST_STEPS = 40, 2000  # Of a whole check, at Dθ + 1 simulations a step.
TYPICAL_TRIAL, LONGEST_TRIAL = 25, 100  # In steps.
MOST_DRAWS, MOST_TRIALS = 256, 24
DRAW_SHARE, NOISE_SHARE = 1 / 5, 1 / 12  # Of the budget.
MOST_NUMBERS = 2**25  # In one array. A login node has little memory to spare.


@dataclass(frozen=True)
class Examination:
    model: Model
    checks: Preflight
    draws: int
    predictive: Array  # (n, Dy): the statistics of the draws at which the simulator worked.
    failure: Failure | None
    seconds_per_call: float
    trials: RootEnds
    trial_cost: float  # The mean simulations of one trial.
    noise: Noise  # At the best θ.
    shape: geometry.Shape
    simulations: int


def least_budget(model: Model, checks: Preflight) -> int:
    return checks.simulations + LEAST_STEPS * (model.prior.dim + 1)


def default_budget(model: Model, checks: Preflight) -> int:
    affordable = min(SECONDS / max(checks.seconds_per_call, 1e-9), MOST_STEPS * (model.prior.dim + 1))
    return max(least_budget(model, checks), int(affordable))


def examine(model: Model, checks: Preflight, seed: int, budget: int) -> Examination:
    """`budget` includes the simulations of `checks`."""
    if budget < least_budget(model, checks):
        raise InputError(findings.CHECK_UNPAID(least=least_budget(model, checks)))
    left, prior, u_dim, evaluator = budget - checks.simulations, model.prior, model.u_dim or 1, open_evaluator(model)
    fitting = MOST_NUMBERS // (len(model.observed) + u_dim)
    draws, noise_draws = (
        min(MOST_DRAWS, int(DRAW_SHARE * left), fitting),
        min(NOISE_DRAWS, int(NOISE_SHARE * left), fitting),
    )
    index, began = np.arange(draws), time.perf_counter()
    theta = prior.draw(Stream(seed, "check theta").spread(0 * index, prior.dim, index))
    statistics = evaluator.statistics(0 * index, theta, u := Stream(seed, "check u").uniform(index, u_dim))
    seconds, failure = (time.perf_counter() - began) / draws, evaluator.failure
    predictive = statistics[np.isfinite(statistics[:, 0])]

    left -= int(evaluator.spent[0] + evaluator.repeats[0]) + noise_draws
    affordable = min(left // (TYPICAL_TRIAL * (prior.dim + 1)), fitting // prior.dim)
    count = min(max(2, affordable), MOST_TRIALS, len(predictive) + len(checks.theta))
    # Trials start at the nearest draws, or at the first checks'. Those had lucky noise, so all but one get a new u.
    theta, u, statistics = map(np.concatenate, ((theta, checks.theta), (u, checks.u), (statistics, checks.statistics)))
    nearest = np.argsort(row_norm((statistics - model.observed) / model.scale), kind="stable")[:count]
    u = np.concatenate([u[nearest[:1]], Stream(seed, "trial u").uniform(np.arange(1, count), u_dim)])
    limit = min(left // count - geometry.cost(model), LONGEST_TRIAL * (prior.dim + 1))
    setup = Setup(
        model, Settings(seed=seed, max_simulations=limit), ListedPoints(u), Differences(prior, checks.resolution)
    )
    starts, driver = (
        replace(Starts.spread(count, prior.dim, len(model.observed)), anchors=theta[nearest]),
        SerialDriver(setup),
    )
    trials = driver.run(Stage("trials", RootSearches("check", starts, per_u=1, first_draw=0, goal=Goal(0.0)), count))
    shape = geometry.measure(setup, evaluator, trials.rows)
    driver.setup = replace(setup, points=RandomPoints(Stream(seed, "check noise"), u_dim))
    noise = Noise.at(driver, trials.rows.position[trials.rows.distance.argmin()], count=noise_draws)
    spent = checks.simulations + driver.spent + int(evaluator.spent[0] + evaluator.repeats[0])
    return Examination(
        model, checks, draws, predictive, failure, seconds, trials.rows, trials.spent / count, noise, shape, spent
    )
