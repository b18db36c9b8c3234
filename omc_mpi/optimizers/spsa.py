"""Simultaneous perturbation (Spall 1992): every parameter is nudged at once, one way and then the other.

The two simulations give the slope along that random direction, and their mean gives the residual between them.
Spall's falling gains average out noise, but with u fixed there is none. So the gain, and that of a momentum
term, are the ones that the measured slopes show to be best, within a trust radius.
"""

import numpy as np

from omc_mpi.numerics.arrays import Array, row_dot, row_norm
from omc_mpi.numerics.linear import change, damped_step
from omc_mpi.optimizers.base import TOWARDS_BOUND, Goal, Optimizer, Searches
from omc_mpi.optimizers.objective import Objective
from omc_mpi.optimizers.searching import Stopping, try_points

FIRST_SPSA_RADIUS = 1.0
FIRST_PERTURBATION = 0.5
"""Both in prior scales."""
PERTURBATION_PARTS = (0.5, 3.0)
"""The bounds on a parameter's part in a perturbation, which follows its distance from the edge of the support."""
PERTURBATION = 0.1
"""The length of a perturbation, relative to recent steps."""
LEAST_CHANGE = 1e-6
"""A change in the residual, as a share of it, that is not worth a step."""
ASKEW = 0.03
"""The sine of the least angle at which the last step adds something to a perturbation's direction."""


class Spsa(Optimizer):
    def minimise(self, objective: Objective, searches: Searches, goal: Goal) -> None:
        stopping = Stopping(objective, searches, goal, patience=40 + 4 * objective.prior.dim)
        descent = _SpsaDescent(objective, searches)
        with np.errstate(all="ignore"):
            for rows in stopping.open_rows(cost=3):
                descent.iterate(rows, stopping.target[rows])


class _SpsaDescent:
    """Each search has a base that it has measured, and a step from there that it is about to test."""

    def __init__(self, objective: Objective, searches: Searches) -> None:
        self.objective = objective
        self.searches = searches
        self.prior = objective.prior
        self.base = searches.theta.copy()
        self.residual = searches.residual.copy()
        self.step = np.zeros_like(self.base)
        self.radius = np.full(len(self.base), FIRST_SPSA_RADIUS * np.sqrt(self.prior.dim))
        self.nudge = np.full(len(self.base), FIRST_PERTURBATION)
        self.retreated = np.zeros(len(self.base), bool)

    def iterate(self, rows: Array, target: Array) -> None:
        step = self.step[rows]
        centre = self.prior.clip(self.base[rows] + step * self.prior.scale)
        direction, slope, residual = self._perturb(rows, centre)
        length = row_norm(step)
        distance = row_norm(residual)
        # Neither perturbed point need be within ε when the centre is.
        close = (distance <= target) & (self.searches.distance[rows] > target)
        if close.any():
            residual[close] = try_points(self.objective, self.searches, rows[close], centre[close])

        # A null step is always kept: it measures the base afresh, with a smaller perturbation.
        kept = (distance < row_norm(self.residual[rows])) | ((length == 0) & np.isfinite(distance))
        self._retreat(rows[~kept], length[~kept])
        rows = rows[kept]
        step = step[kept]
        residual = residual[kept]
        across, slope_across = _askew(step, residual - self.residual[rows], direction[kept], slope[kept])
        self.base[rows] = centre[kept]
        self.residual[rows] = residual
        self.retreated[rows] = False
        self.radius[rows] = np.maximum(self.radius[rows], 2 * length[kept])
        if len(rows):
            directions = np.stack([direction[kept], across], axis=1)
            slopes = np.stack([slope[kept], slope_across], axis=1)
            self._aim(rows, directions, slopes)

    def _perturb(self, rows: Array, centre: Array) -> tuple[Array, Array, Array]:
        """A random unit direction, the residual's slope along it, and the residual at the centre."""
        signs = np.where(self.objective.uniform(rows, self.prior.dim) < 0.5, -1.0, 1.0)
        room = np.minimum(centre - self.prior.lower, self.prior.upper - centre)
        shape = np.clip(room / self.prior.scale, *PERTURBATION_PARTS)
        wanted = shape * (self.nudge[rows] / row_norm(shape))[:, None] * self.prior.scale
        above_rounding = np.minimum(np.abs(self.objective.differences.steps(centre)), room / 2)
        size = np.maximum(np.minimum(wanted, PERTURBATION * room), above_rounding)
        ahead = try_points(self.objective, self.searches, rows, centre + signs * size)
        behind = try_points(self.objective, self.searches, rows, centre - signs * size)
        length = row_norm(size / self.prior.scale)[:, None]
        direction = signs * size / self.prior.scale / length
        return direction, (ahead - behind) / (2 * length), (ahead + behind) / 2

    def _retreat(self, rows: Array, length: Array) -> None:
        """Try a quarter of a step that failed. If that fails too, its direction was wrong."""
        self.step[rows] *= np.where(self.retreated[rows], 0.0, 0.25)[:, None]
        self.radius[rows] = np.where(length > 0, np.maximum(length / 2, self.radius[rows] / 8), self.radius[rows])
        self.nudge[rows] /= 2
        self.retreated[rows] = True

    def _aim(self, rows: Array, directions: Array, slopes: Array) -> None:
        """The best step in the plane of two directions that stays clear of the support's edge."""
        residual = self.residual[rows]
        gains = damped_step(slopes, residual, self.radius[rows])
        # A step that rounding could make look like a failure must not shrink the radius.
        gains[row_norm(change(slopes, gains)) < LEAST_CHANGE * row_norm(residual)] = 0.0
        step = change(directions, gains)
        share = TOWARDS_BOUND / self.prior.scale
        least = (self.prior.lower - self.base[rows]) * share
        most = (self.prior.upper - self.base[rows]) * share
        step = np.nan_to_num(np.clip(step, least, most))
        self.step[rows] = step
        length = row_norm(step)
        nudge = self.nudge[rows]
        # On a plateau only a wider perturbation can find a slope.
        flat = ~slopes.any(axis=(1, 2))
        self.nudge[rows] = np.where(
            flat, np.minimum(3 * nudge, FIRST_SPSA_RADIUS), np.maximum(PERTURBATION * length, nudge / 8)
        )


def _askew(step: Array, effect: Array, direction: Array, slope: Array) -> tuple[Array, Array]:
    """The unit direction of the part of a step that is at right angles to `direction`, and the slope along it."""
    along = row_dot(step, direction)[:, None]
    across = step - along * direction
    length = row_norm(across)
    divisor = np.where(length > ASKEW * row_norm(step), length, np.inf)[:, None]
    return across / divisor, (effect - along * slope) / divisor
