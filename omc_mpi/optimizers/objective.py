"""The distance to the data as a function of θ, for many fixed u-vectors at once."""

from dataclasses import dataclass, field

import numpy as np

from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.calling.function import JACOBIAN
from omc_mpi.simulation.checks.differences import Differences
from omc_mpi.simulation.evaluation.evaluator import Evaluator


@dataclass
class Objective:
    """One row per search. Several searches may share a task of the evaluator, and its u-vector."""

    evaluator: Evaluator
    prior: Prior
    differences: Differences
    owner: Array
    """Each search's row in the evaluator."""
    u: Array
    """One u-vector per search."""
    limit: int
    """The simulations that one search may spend."""
    stream: Stream
    address: Array
    """Each search's index in `stream`."""
    spent: Array = field(init=False)
    flat: Array = field(init=False)
    flat_theta: Array = field(init=False)
    """The least distance at which a search found that a parameter has no effect, and where."""

    def __post_init__(self) -> None:
        self.spent = np.zeros(len(self.owner), np.int64)
        self.flat = np.full(len(self.owner), np.inf)
        self.flat_theta = np.zeros((len(self.owner), self.prior.dim))

    @property
    def jacobian_cost(self) -> int:
        return 0 if self.evaluator.offers(JACOBIAN) else self.prior.dim

    def can_afford(self, rows: Array, cost: Array | int) -> Array:
        return (self.spent[rows] + cost <= self.limit) & ~self.evaluator.halted[self.owner[rows]]

    def residuals(self, rows: Array, theta: Array) -> Array:
        """Scaled residuals, NaN for a miss. θ outside the prior is not simulated, but counts to the limit."""
        self.spent += np.bincount(rows, minlength=len(self.spent))
        return self.evaluator.residuals(self.owner[rows], theta, self.u.take(rows, axis=0))

    def jacobians(self, rows: Array, theta: Array, residual: Array) -> Array:
        """Transposed Jacobians `(rows, Dθ, Dy)` at points whose residuals are known."""
        if self.evaluator.offers(JACOBIAN):
            jacobian = self.evaluator.derivative(JACOBIAN, self.owner[rows], theta, self.u[rows])
            jacobian = jacobian.transpose(0, 2, 1).copy()
        else:
            jacobian = self._differenced(rows, theta, residual)
        flat = np.flatnonzero((row_norm(jacobian) == 0).any(axis=1))
        flat = flat[row_norm(residual[flat]) < self.flat[rows[flat]]]
        self.flat[rows[flat]] = row_norm(residual[flat])
        self.flat_theta[rows[flat]] = theta[flat]
        return jacobian

    def normal(self, rows: Array, dim: int) -> Array:
        """Standard normal numbers for each search: new ones after each of its simulations."""
        return self.stream.normal(self.address[rows], dim, self.spent[rows])

    def uniform(self, rows: Array, dim: int) -> Array:
        """The uniform numbers behind `normal`."""
        return self.stream.uniform(self.address[rows], dim, self.spent[rows])

    def _differenced(self, rows: Array, theta: Array, residual: Array) -> Array:
        """All columns in one call, since a vectorised simulator's time is often mostly per call."""
        count, dim = theta.shape
        steps = self.differences.steps(theta).ravel()
        rows = np.repeat(rows, dim)
        parameter = np.tile(np.arange(dim), count)
        theta = np.repeat(theta, dim, axis=0)
        residual = np.repeat(residual, dim, axis=0)
        slopes = self._slopes(rows, theta, residual, parameter, steps)
        # A step can cross into a region where the simulator fails; the other side may work.
        again = np.flatnonzero(np.isnan(slopes[:, 0]))
        if len(again):
            again = again[self.can_afford(rows[again], np.bincount(rows[again])[rows[again]])]
            slopes[again] = self._slopes(rows[again], theta[again], residual[again], parameter[again], -steps[again])
        return slopes.reshape(count, dim, residual.shape[1])

    def _slopes(self, rows: Array, theta: Array, residual: Array, parameter: Array, step: Array) -> Array:
        entries = np.arange(len(rows)) * theta.shape[1] + parameter
        moved = theta.copy()
        before = theta.take(entries)
        after = before + step
        moved.reshape(-1)[entries] = after
        slopes = self.residuals(rows, moved)
        slopes -= residual
        slopes /= (after - before)[:, None]  # The step as it was rounded.
        return slopes
