"""What the optimisers without derivatives share: trying points, and knowing when to stop."""

from collections.abc import Iterator

import numpy as np

from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.optimizers.base import Goal, Searches
from omc_mpi.optimizers.objective import Objective
from omc_mpi.results.status import Status

ROOT_REDUCTION = 1e-5
"""Without an ε, a search has found a root at this share of its first distance."""
LEAST_FALL = 3e-3
"""The least fall in distance, as a share of it, that counts as progress."""


def targets(searches: Searches, goal: Goal) -> Array:
    """The distance within which each search has arrived."""
    return np.full(len(searches.distance), goal.epsilon) if goal.epsilon else ROOT_REDUCTION * searches.distance


class Stopping:
    """Ends the searches that have arrived, cannot pay, or have gained nothing in `patience` simulations."""

    def __init__(self, objective: Objective, searches: Searches, goal: Goal, *, patience: int) -> None:
        self._objective = objective
        self._searches = searches
        self._patience = patience
        self.target = targets(searches, goal)
        self._record = searches.distance.copy()
        self._gained_at = objective.spent.copy()

    def open_rows(self, *, cost: int) -> Iterator[Array]:
        """Before each step, the searches that go on and can pay for it; until there are none."""
        while True:
            rows = self._close_finished(cost)
            if not len(rows):
                return
            yield rows

    def _close_finished(self, cost: int) -> Array:
        """Returns the others."""
        searches = self._searches
        spent = self._objective.spent
        rows = searches.having(Status.SEARCHING)
        gained = rows[searches.distance[rows] < (1 - LEAST_FALL) * self._record[rows]]
        self._record[gained] = searches.distance[gained]
        self._gained_at[gained] = spent[gained]

        status = np.full(len(rows), Status.SEARCHING, np.int8)
        status[~self._objective.can_afford(rows, cost + self._objective.jacobian_cost)] = Status.EXHAUSTED
        status[spent[rows] - self._gained_at[rows] >= self._patience] = Status.STALLED
        status[searches.distance[rows] <= self.target[rows]] = Status.ACCEPTED
        searches.status[rows] = status
        return rows[status == int(Status.SEARCHING)]


def try_points(objective: Objective, searches: Searches, rows: Array, theta: Array) -> Array:
    """Simulate one θ for each search, move there if it is the best so far, and return the residuals."""
    residual = objective.residuals(rows, theta)
    better = row_norm(residual) < searches.distance[rows]
    searches.move(rows[better], theta[better], residual[better])
    return residual


def generator(objective: Objective, row: int) -> np.random.Generator:
    """A search's own random numbers, the same on any rank and after any interruption."""
    return np.random.default_rng(int(objective.uniform(np.array([row]), 1)[0, 0] * 2**53))
