"""The simulator's shape where the trial optimisations ended: its rank, and whether it is smooth in θ and in u."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.optimizers.base import Searches
from omc_mpi.optimizers.objective import Objective
from omc_mpi.simulation.function import JACOBIAN

SHORT, LONG = 1e-3, 1e-2
"""Steps, in bending lengths or standard deviations of the noise, whose slopes agree if the simulator is smooth."""
ROUGH, AGREEING = 0.5, 0.1
"""Relative differences between two slopes."""


@dataclass(frozen=True)
class Shape:
    rank: int
    loose: list[int]
    """The parameters that can change, alone or together, without changing the statistics."""
    rough: float
    """The share of trials at which the slope depends on the step."""
    smooth_noise: bool
    wrong_slopes: list[int]
    """The parameters for which the model's own Jacobian contradicts its simulator."""


def cost(model: Model) -> int:
    return 3 * model.prior.dim + 2


def measure(objective: Objective, trials: Searches, smooth_u: bool) -> Shape:
    """`smooth_u` says whether the simulator has a u that it could be smooth in."""
    with np.errstate(all="ignore"):
        length = objective.prior.bending_length(trials.theta)
        step = objective.differences.steps(trials.theta)
        long = _secants(objective, trials, np.copysign(np.maximum(LONG * length, 2 * np.abs(step)), step))
        short, wrong = trials.jacobian, []
        if objective.evaluator.offers(JACOBIAN):
            short = _secants(objective, trials, np.copysign(SHORT * length, step))
            bend = _difference(short, long)
            contradicted = (bend < AGREEING) & (_difference(short, trials.jacobian) > AGREEING + bend)
            wrong = np.flatnonzero(contradicted.mean(axis=0) > 0.5).tolist()
        error = 0.0 if objective.evaluator.offers(JACOBIAN) else float(np.median(np.abs(step) / length, axis=0).max())
        # A statistic that moves only by rounding has a slope that vanishes over a longer step.
        moving = ~(np.abs(long).max(axis=1) < 1e-2 * np.abs(trials.jacobian).max(axis=1))[:, None]
        rank, loose = _rank(trials.jacobian * moving * objective.prior.scale[:, None], max(3 * error, 1e-5))
        rough = float((_difference(short, long) > ROUGH).any(axis=1).mean())
        return Shape(rank, loose, rough, smooth_u and _is_smooth_in_u(objective, trials), wrong)


def _secants(objective: Objective, trials: Searches, steps: Array) -> Array:
    rows, slopes = np.arange(len(steps)), np.empty_like(trials.jacobian)
    for parameter in range(steps.shape[1]):
        moved = trials.theta.copy()
        moved[:, parameter] += steps[:, parameter]
        slopes[:, parameter] = (objective.residuals(rows, moved) - trials.residual) / steps[:, [parameter]]
    return slopes


def _difference(first: Array, second: Array) -> Array:
    """Along the last axis, relative to the larger. NaN where both are zero or the simulator failed."""
    return row_norm(first - second) / np.maximum(row_norm(first), row_norm(second))


def _rank(jacobians: Array, tolerance: float) -> tuple[int, list[int]]:
    """At the trial where it is highest. The units of parameters and statistics do not count."""
    best: tuple[int, list[int]] = 0, list(range(jacobians.shape[1]))
    for jacobian in jacobians[np.isfinite(jacobians).all(axis=(1, 2))]:
        jacobian = np.nan_to_num(jacobian / np.abs(jacobian).max(axis=0))
        axes, sizes, _ = np.linalg.svd(np.nan_to_num(jacobian / row_norm(jacobian)[:, None]), full_matrices=False)
        rank = int(np.count_nonzero(sizes > tolerance * sizes[0]))
        if rank > best[0]:
            best = rank, np.flatnonzero(row_norm(axes[:, :rank]) < 0.99).tolist()
    return best


def _is_smooth_in_u(objective: Objective, trials: Searches) -> bool:
    rows, scores = np.arange(len(trials.theta)), special.ndtri(objective.u)
    direction = objective.normal(rows, scores.shape[1])
    slopes = []
    for step in (SHORT, LONG):
        u = np.clip(special.ndtr(scores + step * direction), 2.0**-53, 1 - 2.0**-53)
        slopes.append((objective.evaluator.residuals(rows, trials.theta, u) - trials.residual) / step)
    return bool((_difference(*slopes) < ROUGH).mean() >= 0.75)
