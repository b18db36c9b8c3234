"""Measuring the weight of a root whose linear ellipse cannot be believed.

A weight stands for the prior's mass in the set of θ within ε, over the volume of the ε ball. The formula takes that
set for an ellipse, which grows without bound as the Jacobian nears a singular one. The set itself does not.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.omc.roots import Roots
from omc_mpi.numerics.arrays import Array, log_sum, row_norm
from omc_mpi.numerics.linear import change, ellipse
from omc_mpi.numerics.streams import Stream
from omc_mpi.optimizers.objective import Objective

LINEAR_ENOUGH = 0.25  # The error at the ellipse's ends: of the simulator in ε, and of the prior's log density.
MOST_HALVINGS = 12
FADED = 3.0  # Where the prior's log density is so far below the root's, the set holds little more mass.
# Between these volumes, as multiples of the trimmed ellipse's. The outer ones catch a set that curves out of it.
SHELL_VOLUMES = np.array([0, 1 / 4, 1, 4, 16, 64])
DRAWS_PER_SHELL = 24
DRAWS = DRAWS_PER_SHELL * (len(SHELL_VOLUMES) - 1)


def most_simulations(dim: int) -> int:
    """For one root: the linear model, the ends of its axes before and at each halving, the centre, and the draws."""
    linear_model = 1 + 2 * dim  # A difference that fails is tried on the other side.
    return linear_model + 2 * dim * (1 + MOST_HALVINGS) + 1 + DRAWS


@dataclass
class Gauge:
    """For some roots, each with a row of the objective."""

    objective: Objective
    roots: Roots
    rivals: Array  # (n, K, Dθ): the other weighted roots of each one's u-vector, or NaN.
    epsilon: float
    stream: Stream

    def log_corrections(self) -> Array:
        """What to add to each log weight: exactly 0 where the formula holds, and -inf if no draw was within ε."""
        everyone = np.arange(len(self.roots))
        residual = self.objective.residuals(everyone, self.roots.position)
        jacobian = self.objective.jacobians(everyone, self.roots.position, residual)
        # A task that has been halted gets no answers.
        rows = np.flatnonzero(np.isfinite(residual).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2)))
        corrections = np.zeros(len(everyone))
        if not len(rows):
            return corrections
        with np.errstate(all="ignore"):
            axes, radius = self._linear_axes(jacobian[rows], residual[rows])
            wrong = ~self._formula_holds(rows, axes, jacobian[rows], residual[rows])
            if wrong.any():
                corrections[rows[wrong]] = self._log_measured_over_linear(rows[wrong], axes[wrong], radius[wrong])
        return corrections

    def _linear_axes(self, jacobian: Array, residual: Array) -> tuple[Array, Array]:
        """The ellipse's half-axes, one to a row; and what surplus statistics leave of ε for it."""
        scale = self.objective.prior.scale
        radius = np.sqrt(np.maximum(self.epsilon**2 - ellipse(jacobian, residual).floor ** 2, 0.0))
        directions, slopes, _ = np.linalg.svd(jacobian * scale[:, None], full_matrices=False)
        lengths = radius[:, None] / slopes
        return directions.transpose(0, 2, 1) * lengths[:, :, None] * scale, radius

    def _formula_holds(self, rows: Array, axes: Array, jacobian: Array, residual: Array) -> Array:
        """Whether the simulator is linear, and the prior level, out to both ends of every axis."""
        prior = self.objective.prior
        roots = self.roots[rows]
        at_root = prior.log_density(roots.theta)
        holds = np.ones(len(rows), bool)
        for axis in range(prior.dim):
            for end in (roots.theta + axes[:, axis], roots.theta - axes[:, axis]):
                holds &= np.abs(prior.log_density(end) - at_root) <= LINEAR_ENOUGH
                expected = residual + change(jacobian, end - roots.position)
                error = self.objective.residuals(rows[holds], end[holds]) - expected[holds]
                holds[holds] = row_norm(error) <= LINEAR_ENOUGH * self.epsilon
        return holds

    def _log_measured_over_linear(self, rows: Array, axes: Array, radius: Array) -> Array:
        """By importance sampling. The region is fixed before the draws, so the mass in it has no bias."""
        prior = self.objective.prior
        roots = self.roots[rows]
        # A long last step to θ* can overshoot the set.
        overshot = self._log_density_within(rows, roots.theta[:, None]) == -np.inf
        centre = np.where(overshot, roots.position, roots.theta)
        axes = self._trimmed(rows, centre, axes)
        in_ball, volumes = self._draws_in_shells(rows)
        points = centre[:, None] + in_ball @ axes
        log_mass = log_sum(self._log_density_within(rows, points) + np.log(volumes))
        log_volume = np.linalg.slogdet(axes)[1] - prior.dim * np.log(radius)
        return log_mass + log_volume - prior.log_density(roots.theta) - roots.log_volume

    def _trimmed(self, rows: Array, centre: Array, axes: Array) -> Array:
        """Halve each axis until the set's mass reaches halfway along it, on one side or the other."""
        faded = self.objective.prior.log_density(self.roots.theta[rows]) - FADED
        axes = axes.copy()
        root, axis = np.indices(axes.shape[:2]).reshape(2, -1)
        for _ in range(MOST_HALVINGS):
            half = axes[root, axis] / 2
            middles = np.stack([centre[root] + half, centre[root] - half], axis=1)
            too_long = self._log_density_within(rows[root], middles).max(axis=1) < faded[root]
            root = root[too_long]
            axis = axis[too_long]
            if not len(root):
                break
            axes[root, axis] /= 2
        return axes

    def _draws_in_shells(self, rows: Array) -> tuple[Array, Array]:
        """Points `(rows, DRAWS, Dθ)` around the unit ball; and the volume that each stands for, in that ball's."""
        dim = self.objective.prior.dim
        address = self.objective.address[rows]
        volumes = np.repeat(np.diff(SHELL_VOLUMES) / DRAWS_PER_SHELL, DRAWS_PER_SHELL)
        enclosed = np.cumsum(volumes) - volumes * self.stream.uniform(address, DRAWS, draw=0)
        directions = self.stream.normal(address, DRAWS * dim, draw=1).reshape(len(rows), DRAWS, dim)
        return directions * (enclosed ** (1 / dim) / row_norm(directions))[:, :, None], volumes

    def _log_density_within(self, rows: Array, points: Array) -> Array:
        """The prior's, at each root's points; -inf beyond ε. Those nearer to a rival are its, so none counts twice."""
        prior = self.objective.prior
        to_root = row_norm((points - self.roots.theta[rows, None]) / prior.scale)
        to_rivals = row_norm((points[:, :, None] - self.rivals[rows, None]) / prior.scale)
        within = to_root <= to_rivals.min(axis=2)
        residuals = self.objective.residuals(rows[np.nonzero(within)[0]], points[within])
        within[within] = row_norm(residuals) <= self.epsilon
        log_density = np.full(within.shape, -np.inf)
        if within.any():
            log_density[within] = prior.log_density(points[within])
        return log_density
