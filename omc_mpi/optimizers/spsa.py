"""Simultaneous perturbation (Spall 1992): every parameter is nudged at once, one way and then the other.

The two simulations give the slope along that random direction, and their mean gives the residual between them.
Spall's falling gains average out noise, but with u fixed there is none. So the gain, and that of a momentum
term, are the ones that the measured slopes show to be best, within a trust radius.
"""

import numpy as np

from omc_mpi.numerics.arrays import Array, row_dot, row_norm
from omc_mpi.numerics.linear import change, damped_step
from omc_mpi.optimizers.base import Goal, Optimizer, Searches
from omc_mpi.optimizers.objective import Objective
from omc_mpi.optimizers.searching import Progress, try_points

FIRST_RADIUS = 1.0
FIRST_NUDGE = 0.5
"""Both in prior scales."""
SHAPE = (0.5, 3.0)
"""The bounds on a parameter's part in a perturbation, which follows its distance from the edge of the support."""
NUDGE = 0.1
"""The length of a perturbation, relative to recent steps."""
NEGLIGIBLE = 1e-6
"""A change in the residual, as a share of it, that is not worth a step."""
ASKEW = 0.03
"""The sine of the least angle at which the last step adds something to a perturbation's direction."""


class Spsa(Optimizer):
    def minimise(self, objective: Objective, searches: Searches, goal: Goal) -> None:
        progress = Progress(objective, searches, goal, patience=40 + 4 * objective.prior.dim)
        descent = _Descent(objective, searches)
        with np.errstate(all="ignore"):
            while len(rows := progress.open_rows(cost=3)):
                descent.iterate(rows, progress.target[rows])


class _Descent:
    """Each search has a base that it has measured, and a step from there that it is about to test."""

    def __init__(self, objective: Objective, searches: Searches) -> None:
        self.objective, self.searches, self.prior = objective, searches, objective.prior
        self.base, self.residual = searches.theta.copy(), searches.residual.copy()
        self.step = np.zeros_like(self.base)
        self.radius = np.full(len(self.base), FIRST_RADIUS * np.sqrt(self.prior.dim))
        self.nudge = np.full(len(self.base), FIRST_NUDGE)
        self.retreated = np.zeros(len(self.base), bool)

    def iterate(self, rows: Array, target: Array) -> None:
        step = self.step[rows]
        centre = self.prior.clip(self.base[rows] + step * self.prior.scale)
        direction, slope, residual = self._perturb(rows, centre)
        length, distance = row_norm(step), row_norm(residual)
        # Neither perturbed point need be within ε when the centre is.
        close = (distance <= target) & (self.searches.distance[rows] > target)
        if close.any():
            residual[close] = try_points(self.objective, self.searches, rows[close], centre[close])

        # A null step is always kept: it measures the base afresh, with a smaller perturbation.
        kept = (distance < row_norm(self.residual[rows])) | ((length == 0) & np.isfinite(distance))
        self._retreat(rows[~kept], length[~kept])
        rows, step, residual = rows[kept], step[kept], residual[kept]
        momentum = _askew(step, residual - self.residual[rows], direction[kept], slope[kept])
        self.base[rows], self.residual[rows], self.retreated[rows] = centre[kept], residual, False
        self.radius[rows] = np.maximum(self.radius[rows], 2 * length[kept])
        if len(rows):
            self._aim(rows, np.stack([direction[kept], momentum[0]], 1), np.stack([slope[kept], momentum[1]], 1))

    def _perturb(self, rows: Array, centre: Array) -> tuple[Array, Array, Array]:
        """A random unit direction, the residual's slope along it, and the residual at the centre."""
        signs = np.where(self.objective.uniform(rows, self.prior.dim) < 0.5, -1.0, 1.0)
        room = np.minimum(centre - self.prior.lower, self.prior.upper - centre)
        shape = np.clip(room / self.prior.scale, *SHAPE)
        size = np.minimum(shape * (self.nudge[rows] / row_norm(shape))[:, None] * self.prior.scale, NUDGE * room)
        size = np.maximum(size, np.minimum(np.abs(self.objective.differences.steps(centre)), room / 2))
        ahead, behind = (try_points(self.objective, self.searches, rows, centre + s * size) for s in (signs, -signs))
        length = row_norm(size / self.prior.scale)[:, None]
        return signs * size / self.prior.scale / length, (ahead - behind) / (2 * length), (ahead + behind) / 2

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
        gains[row_norm(change(slopes, gains)) < NEGLIGIBLE * row_norm(residual)] = 0.0
        step = change(directions, gains)
        share = 0.9 / self.prior.scale
        step = np.clip(step, (self.prior.lower - self.base[rows]) * share, (self.prior.upper - self.base[rows]) * share)
        self.step[rows] = step = np.nan_to_num(step)
        length, nudge = row_norm(step), self.nudge[rows]
        # On a plateau only a wider perturbation can find a slope.
        flat = ~slopes.any(axis=(1, 2))
        self.nudge[rows] = np.where(flat, np.minimum(3 * nudge, FIRST_RADIUS), np.maximum(NUDGE * length, nudge / 8))


def _askew(step: Array, effect: Array, direction: Array, slope: Array) -> tuple[Array, Array]:
    """The unit direction of the part of a step that is at right angles to `direction`, and the slope along it."""
    along = row_dot(step, direction)[:, None]
    across = step - along * direction
    length = row_norm(across)
    divisor = np.where(length > ASKEW * row_norm(step), length, np.inf)[:, None]
    return across / divisor, (effect - along * slope) / divisor
