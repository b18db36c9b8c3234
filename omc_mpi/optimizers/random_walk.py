"""The random walk of Meeds and Welling (2015): propose a Gaussian step, and keep it unless it is worse."""

import numpy as np

from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.optimizers.base import Goal, Optimizer, Searches
from omc_mpi.optimizers.objective import Objective
from omc_mpi.results.status import Status

FIRST_STRIDE = 0.5
LONGEST_STRIDE = 3.0
"""Both in prior scales."""
STRIDE_GROWTH = 1.5
STRIDE_SHRINKAGE = STRIDE_GROWTH**-0.25
"""These hold the step length steady when one proposal in five succeeds."""
MEMORY = 0.3
"""The share of the last successful move in the direction that proposals lean towards."""
FORGETTING = 0.97
"""The factor on that direction after a proposal that failed."""
NEW_RECORD = 0.99
"""The share of the least distance so far that counts as a gain."""


class RandomWalk(Optimizer):
    def __init__(self, *, patience: int = 60, steps: float = np.inf) -> None:
        """A walk stalls after `patience` steps without a gain, or `steps` in all; both per parameter."""
        self.patience = patience
        self.steps = steps

    def minimise(self, objective: Objective, searches: Searches, goal: Goal) -> None:
        dim = objective.prior.dim
        walk = _Walk(objective, searches)
        rows = searches.still_open(objective, searches.having(Status.SEARCHING), goal.epsilon)
        taken = 0
        while len(rows):
            walk.step(rows)
            taken += 1
            stalled = (walk.idle[rows] >= self.patience * dim) | (taken >= self.steps * dim)
            stalled &= searches.distance[rows] > goal.epsilon
            searches.status[rows[stalled]] = Status.STALLED
            rows = searches.still_open(objective, rows[~stalled], goal.epsilon)


class _Walk:
    def __init__(self, objective: Objective, searches: Searches) -> None:
        count, dim = searches.theta.shape
        self.idle = np.zeros(count, int)  # Steps since the last gain.
        self._objective = objective
        self._searches = searches
        self._length = np.full(count, FIRST_STRIDE / np.sqrt(dim))
        self._drift = np.zeros((count, dim))
        self._record = searches.distance.copy()

    def step(self, rows: Array) -> None:
        searches = self._searches
        step = self._propose(rows)
        theta = searches.theta[rows] + step * self._objective.prior.scale
        residual = self._objective.residuals(rows, theta)
        distance = row_norm(residual)
        kept = distance <= searches.distance[rows]  # Equal too, so that it can cross a plateau.
        searches.move(rows[kept], theta[kept], residual[kept])

        factor = np.where(kept, STRIDE_GROWTH, STRIDE_SHRINKAGE)
        self._length[rows] = np.minimum(self._length[rows] * factor, LONGEST_STRIDE)
        self._drift[rows] *= np.where(kept, 1 - MEMORY, FORGETTING)[:, None]
        self._drift[rows[kept]] += step[kept]
        gained = distance < NEW_RECORD * self._record[rows]
        self._record[rows[gained]] = distance[gained]
        self.idle[rows] = np.where(gained, 0, self.idle[rows] + 1)

    def _propose(self, rows: Array) -> Array:
        """Lengths that vary widely let a walk hop a ridge; leaning on past moves lets it follow a valley."""
        noise = self._objective.normal(rows, self._objective.prior.dim + 2)
        length = self._length[rows] * np.exp(noise[:, -1])
        return length[:, None] * noise[:, :-2] + self._drift[rows] * noise[:, [-2]]
