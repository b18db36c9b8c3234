"""What an optimiser is given, and what it leaves behind."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.optimizers.objective import Objective
from omc_mpi.results.status import Status

DEFAULT_LIMIT = 1000
"""The simulations that the searches of one u-vector may make in a round."""
TOWARDS_BOUND = 0.9
"""The share of the way to a bound of the prior that one step may go."""


@dataclass
class Searches:
    """Where each search stands: one row for each row of the `Objective`."""

    theta: Array
    residual: Array
    distance: Array
    status: Array
    jacobian: Array
    """Transposed: `(searches, Dθ, Dy)`. NaN where none is known."""
    fresh: Array
    """Whether `jacobian` was taken at `theta`. Otherwise it is a guess, and never used for a weight."""
    unaided: Array
    """The distance at which a second attempt took over; infinite if none did. It shows whether they pay."""

    @staticmethod
    def at(theta: Array, residual: Array) -> "Searches":
        distance = row_norm(residual)
        status = np.full(len(theta), Status.SEARCHING, np.int8)
        status[np.isinf(distance)] = Status.FAILED
        jacobian = np.full((*theta.shape, residual.shape[1]), np.nan)
        unaided = np.full(len(theta), np.inf)
        return Searches(theta, residual, distance, status, jacobian, np.zeros(len(theta), bool), unaided)

    def having(self, status: Status) -> Array:
        return np.flatnonzero(self.status == int(status))

    def move(self, rows: Array, theta: Array, residual: Array) -> None:
        self.theta[rows] = theta
        self.residual[rows] = residual
        self.distance[rows] = row_norm(residual)
        self.fresh[rows] = False

    def differentiate(self, objective: Objective, rows: Array) -> None:
        """Take true Jacobians for those of `rows` that lack one."""
        rows = rows[~self.fresh[rows]]
        if len(rows):
            jacobians = objective.jacobians(rows, self.theta.take(rows, axis=0), self.residual.take(rows, axis=0))
            self.jacobian[rows] = jacobians
            self.fresh[rows] = True

    def still_open(self, objective: Objective, rows: Array, epsilon: float, *, cost: int = 1) -> Array:
        """Close the searches that are within ε or cannot pay for a step of this cost; return the others."""
        arrived = self.distance[rows] <= epsilon
        broke = ~arrived & ~objective.can_afford(rows, cost + objective.jacobian_cost)
        self.status[rows[arrived]] = Status.ACCEPTED
        self.status[rows[broke]] = Status.EXHAUSTED
        return rows[~arrived & ~broke]


@dataclass(frozen=True)
class Goal:
    epsilon: float
    """Stop within this distance. 0 asks for the minimum."""
    near: bool = False
    """The starts are known to be good, so a search may give up once its linear model cannot reach ε."""
    persist: bool = True
    """A stalled search is worth a second, costlier attempt."""
    enough: float = 0.0
    """But not if it is already within this distance, or within ε."""
    rough: bool = False
    """The simulator has kinks within the ε ball, so its curvature means nothing."""
    bending: bool = False
    """A step may be taken in the logs of positive parameters."""


class Optimizer(ABC):
    converges = False
    """Whether it can tell that it has found a minimum, and so stops by itself without an ε."""

    def check(self, model: Model) -> None:  # noqa: B027
        """Raise `InputError` if it cannot serve this model. Called before any simulation."""

    @abstractmethod
    def minimise(self, objective: Objective, searches: Searches, goal: Goal) -> None:
        """Bring every search that is `SEARCHING` to another status, leaving enough to pay for a Jacobian."""
