"""Jacobians from long steps, for simulators whose derivatives are zero or misleading."""

import numpy as np

from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.optimizers.base import TOWARDS_BOUND
from omc_mpi.optimizers.objective import Objective

# Steps, in prior scales.
FIRST_SECANT = 0.1
LONGEST_SECANT = 2.0
AIMED_SHARE = 0.3  # Far from the data, a step aims to change the residual by this share of the distance.
SECANT_TRIES = 3
AIM_MISSED = 6.0  # A step that misses its aim by this factor is taken again.


def secant_jacobians(
    objective: Objective, rows: Array, theta: Array, residual: Array, earlier: Array, grain: float
) -> Array:
    """Transposed Jacobians from steps that each change the residual by about `grain`, or more.

    The steps follow the principal axes of the `earlier` Jacobians, where those are known. Along the parameters
    themselves, the simulator's graininess would swamp any combination that has little effect.
    """
    scale = objective.prior.scale
    dim = objective.prior.dim
    aim = np.maximum(grain, AIMED_SHARE * row_norm(residual))
    directions = np.tile(np.eye(dim), (len(rows), 1, 1))
    lengths = np.full(theta.shape, FIRST_SECANT)
    size = row_norm(row_norm(earlier))
    known = np.isfinite(size) & (size > 0)
    axes, steepness, _ = np.linalg.svd(earlier[known] * scale[:, None], full_matrices=False)
    if axes.shape[2] == dim:
        directions[known] = axes.swapaxes(1, 2)
        lengths[known] = aim[known, None] / np.maximum(steepness, aim[known, None] / LONGEST_SECANT)
    slopes = []
    for axis in range(dim):
        ray = directions[:, axis] * scale
        slopes.append(_slope(objective, rows, theta, residual, ray, length=lengths[:, axis], aim=aim, owed=dim - axis))
    return directions.swapaxes(1, 2).copy() @ np.stack(slopes, axis=1) / scale[:, None]


def room_along(prior: Prior, theta: Array, ray: Array) -> Array:
    """The multiple of `ray` that takes θ to the prior's bounds."""
    with np.errstate(divide="ignore"):
        room = np.where(ray > 0, prior.upper - theta, theta - prior.lower)
        return (room / np.abs(ray)).min(axis=1)


def _slope(
    objective: Objective,
    rows: Array,
    theta: Array,
    residual: Array,
    ray: Array,
    *,
    length: Array,
    aim: Array,
    owed: int,
) -> Array:
    """The change of the residual per unit of `ray`. `owed` simulations are kept back for the other rays."""
    ahead = np.minimum(TOWARDS_BOUND * room_along(objective.prior, theta, ray), LONGEST_SECANT)
    behind = np.minimum(TOWARDS_BOUND * room_along(objective.prior, theta, -ray), LONGEST_SECANT)
    sign = np.where(ahead >= behind, 1.0, -1.0)
    slope = np.full(residual.shape, np.nan)
    todo = np.arange(len(rows))
    for _ in range(SECANT_TRIES):
        longest = np.where(sign > 0, ahead, behind)[todo]
        step = np.minimum(length[todo], longest)
        signed = (sign[todo] * step)[:, None]
        change = objective.residuals(rows[todo], theta[todo] + signed * ray[todo]) - residual[todo]
        size = row_norm(change)
        worked = np.isfinite(size) & (step > 0)
        slope[todo[worked]] = change[worked] / signed[worked]
        sign[todo[~worked]] *= -1
        length[todo] = step * np.where(worked, aim[todo] / np.maximum(size, aim[todo] / AIM_MISSED), 0.5)
        too_long = size > AIM_MISSED * aim[todo]
        too_short = (AIM_MISSED * size < aim[todo]) & (step < longest)
        todo = todo[too_long | too_short]
        todo = todo[objective.can_afford(rows[todo], owed)]
        if not len(todo):
            break
    return slope
