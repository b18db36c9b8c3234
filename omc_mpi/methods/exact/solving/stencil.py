"""Jacobians from few simulations: columns that share no row are moved together (Curtis, Powell and Reid 1974)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from omc_mpi.methods.exact.solving.space import Space, times_own
from omc_mpi.numerics.arrays import Array, apply_matrix
from omc_mpi.numerics.streams import Stream

SLOPE_MISMATCH = 0.01  # The relative error of a slope that rounding and curvature cannot explain.


@dataclass(frozen=True)
class Stencil:
    basis: Array  # `(D, m)`: the directions of z to differentiate along.
    pattern: Array  # `(Dy, D)`: the entries of the whole Jacobian that have been seen to differ from zero.

    @cached_property
    def _entries(self) -> Array:
        return self.pattern.astype(float) @ (self.basis != 0) > 0

    @cached_property
    def _groups(self) -> Array:
        """Each column's group, by first fit."""
        taken = np.zeros(self._entries.T.shape, bool)
        groups = np.zeros(len(taken), int)
        for column, entries in enumerate(self._entries.T):
            groups[column] = taken[:, entries].any(axis=1).argmin()
            taken[groups[column]] |= entries
        return groups

    @cached_property
    def sparse(self) -> bool:
        """Whether grouping saves more than the simulation that checks it."""
        return bool(self._groups.max() + 2 < len(self._groups))

    @cached_property
    def cost(self) -> int:
        return int(self._groups.max()) + 1 if self.sparse else len(self._groups)

    def estimate(self, space: Space, rows: Array, z: Array, residuals: Array) -> Array:
        """`(n, Dy, m)`, right if the pattern holds at these points."""
        if space.differentiable or not self.sparse:
            return space.slopes(rows, z, residuals, self.basis.T)
        directions = np.stack([self.basis[:, self._groups == group].sum(axis=1) for group in range(self.cost)])
        return space.slopes(rows, z, residuals, directions)[:, :, self._groups] * self._entries

    def measure(self, space: Space, rows: Array, z: Array, residuals: Array) -> Array:
        """Like `estimate`, but tested, and taken column by column wherever the pattern does not hold."""
        jacobians = self.estimate(space, rows, z, residuals)
        if self.sparse and not space.differentiable:
            direction, slope = self.spot_check(space, rows, z, residuals)
            error = np.abs(slope - times_own(jacobians, direction))
            wrong = (error > SLOPE_MISMATCH * np.abs(jacobians).sum(axis=2)).any(axis=1)
            jacobians[wrong] = space.slopes(rows[wrong], z[wrong], residuals[wrong], self.basis.T)
        return jacobians

    def spot_check(self, space: Space, rows: Array, z: Array, residuals: Array) -> tuple[Array, Array]:
        """A direction that moves every column by its own amount, and the slope along it: one simulation."""
        draws = Stream(0, "spot check").uniform(space.evaluator.tasks[rows], self.basis.shape[1]) - 0.5
        direction = draws + np.copysign(0.5, draws)
        return direction, space.difference(rows, z, residuals, apply_matrix(self.basis, direction)[:, None])[:, :, 0]
