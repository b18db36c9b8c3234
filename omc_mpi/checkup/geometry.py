"""The simulator's shape where the trial optimisations ended: its rank, and whether it is smooth in θ and in u."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from omc_mpi.inference.stages import Setup
from omc_mpi.methods.omc.probes import RootEnds
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.numerics.streams import Stream
from omc_mpi.optimizers.base import Searches
from omc_mpi.optimizers.objective import Objective
from omc_mpi.simulation.calling.function import JACOBIAN
from omc_mpi.simulation.checks.slopes import LONG, ROUGH, SHORT, difference, require_true_jacobians, secants
from omc_mpi.simulation.evaluation.evaluator import Evaluator

VANISHING = 1e-2
RANK_ERRORS, RANK_TOLERANCE = 3, 1e-5  # A singular value counts above so many errors of a slope, and this.
PINNED_DOWN = 0.99  # The share of a parameter's axis that lies in the span of the slopes.
SMOOTH_SHARE = 0.75  # Of the trials.


@dataclass(frozen=True)
class Shape:
    rank: int
    loose: list[int]  # The parameters that can change, alone or together, without changing the statistics.
    rough: float  # The share of trials at which the slope depends on the step.
    smooth_noise: bool


def cost(model: Model) -> int:
    return 3 * model.prior.dim + 2


def measure(setup: Setup, evaluator: Evaluator, ends: RootEnds) -> Shape:
    rows, stream = np.arange(len(ends)), Stream(setup.settings.seed, "check search")
    objective = Objective(
        evaluator, setup.model.prior, setup.differences, 0 * rows, setup.points.at(rows), 0, stream, rows
    )
    trials = Searches.at(ends.position, objective.residuals(rows, ends.position))
    trials.jacobian, smooth_u = ends.jacobian, setup.model.u_dim is not None
    with np.errstate(all="ignore"):
        length = objective.prior.bending_length(trials.theta)
        step = objective.differences.steps(trials.theta)
        over = partial(secants, partial(objective.residuals, rows), trials.theta, trials.residual)
        long, short = over(np.copysign(np.maximum(LONG * length, 2 * np.abs(step)), step)), trials.jacobian
        if objective.evaluator.offers(JACOBIAN):
            short = over(np.copysign(SHORT * length, step))
            require_true_jacobians(objective.prior, trials.jacobian, short, lambda: long)
        error = 0.0 if objective.evaluator.offers(JACOBIAN) else float(np.median(np.abs(step) / length, axis=0).max())
        # A statistic that moves only by rounding has a slope that vanishes over a longer step.
        moving = ~(np.abs(long).max(axis=1) < VANISHING * np.abs(trials.jacobian).max(axis=1))[:, None]
        rank, loose = _rank(
            trials.jacobian * moving * objective.prior.scale[:, None], max(RANK_ERRORS * error, RANK_TOLERANCE)
        )
        rough = float((difference(short, long) > ROUGH).any(axis=1).mean())
        return Shape(rank, loose, rough, smooth_u and _is_smooth_in_u(objective, trials))


def _rank(jacobians: Array, tolerance: float) -> tuple[int, list[int]]:
    """At the trial where it is highest. The units of parameters and statistics do not count."""
    best: tuple[int, list[int]] = 0, list(range(jacobians.shape[1]))
    for jacobian in jacobians[np.isfinite(jacobians).all(axis=(1, 2))]:
        jacobian = np.nan_to_num(jacobian / np.abs(jacobian).max(axis=0))
        axes, sizes, _ = np.linalg.svd(np.nan_to_num(jacobian / row_norm(jacobian)[:, None]), full_matrices=False)
        rank = int(np.count_nonzero(sizes > tolerance * sizes[0]))
        if rank > best[0]:
            best = rank, np.flatnonzero(row_norm(axes[:, :rank]) < PINNED_DOWN).tolist()
    return best


def _is_smooth_in_u(objective: Objective, trials: Searches) -> bool:
    rows, scores = np.arange(len(trials.theta)), special.ndtri(objective.u)
    direction = objective.normal(rows, scores.shape[1])
    slopes = []
    for step in (SHORT, LONG):
        u = np.clip(special.ndtr(scores + step * direction), 2.0**-53, 1 - 2.0**-53)
        slopes.append((objective.evaluator.residuals(objective.owner, trials.theta, u) - trials.residual) / step)
    return bool((difference(*slopes) < ROUGH).mean() >= SMOOTH_SHARE)
