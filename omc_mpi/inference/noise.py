"""The simulator's own noise at one θ: the yardstick for an automatic ε, under any method."""

import numpy as np

from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.numerics.arrays import Array, Fields, Plan, row_norm
from omc_mpi.simulation.evaluator import Evaluator

JOB = "noise"
DRAWS = 32
IMBALANCE = 10
MISFIT = 2


def measure(driver: Driver, theta: Array, name: str = JOB) -> Array:
    """Residuals under several u-vectors, less their median. The method's `advance` must pass `JOB` on to ours."""
    residuals = driver.run(Stage(name, {"job": JOB, "theta": theta}, DRAWS, typical_cost=1)).fields["residual"]
    finite = residuals[np.isfinite(row_norm(residuals))]
    return finite - np.median(finite, axis=0) if len(finite) else np.zeros((1, finite.shape[1]))


def advance(setup: Setup, plan: Plan, tasks: Array, evaluator: Evaluator) -> Fields:
    theta = np.tile(plan["theta"], (len(tasks), 1))
    return {"residual": evaluator.residuals(np.arange(len(tasks)), theta, setup.points.at(tasks))}


def radius(draws: Array) -> float:
    return float(np.quantile(row_norm(draws), 0.9))


def warn_if_too_wide(driver: Driver, draws: Array, epsilon: float, corrected: bool = False) -> None:
    """Say why an automatic ε may be of little use. `corrected` points match every statistic, whatever ε is."""
    spread = np.abs(draws).mean(axis=0)
    if not spread.any():
        return
    steady = np.quantile(spread[spread > 0], 0.25, method="lower")
    if not corrected and spread.max() > IMBALANCE * steady and epsilon > steady:
        driver.warn(
            f"The noise of one statistic is {spread.max() / steady:.0f} times that of another, so the distance all "
            "but ignores the steadier one and the posterior may be too wide. Set the model's scale, or try "
            "--method exact."
        )
    if 0 < MISFIT * radius(draws) < epsilon:
        driver.warn(
            f"The run got no nearer to the data than ε = {epsilon:g}, which is beyond the simulator's noise: the "
            "model or its prior may not fit these data. Try `omc-mpi check`."
        )
