"""The plans that work in z, and the rows that they give."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from omc_mpi.inference.stages import Plan, R, Setup
from omc_mpi.methods.exact.solving import probe
from omc_mpi.methods.exact.solving.search import search
from omc_mpi.methods.exact.solving.space import Points, Space
from omc_mpi.methods.exact.solving.stencil import Stencil
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import ABSENT
from omc_mpi.simulation.evaluation.evaluator import Evaluator

NUMBERS_AT_ONCE = 2**21
SPARE_COLUMNS, SPARE_ROWS = 10, 100  # Beside its Jacobian, a task holds a guess from every anchor.


@dataclass(frozen=True)
class Derivatives:
    """How to differentiate the simulator."""

    step: float
    pattern: Array = ABSENT  # (Dy, D): where the Jacobian has been seen to differ from zero.
    units: Array = ABSENT  # (Dy,): how far each residual typically moves for a unit change of z.

    factored: bool = False  # As in `Space`.

    def stencil(self, basis: Array) -> Stencil:
        return Stencil(basis, np.ones((1, len(basis)), bool) if self.pattern is None else self.pattern)

    @property
    def jacobian_cost(self) -> int:
        return self.stencil(np.eye(self.pattern.shape[1])).cost + 1


@dataclass(frozen=True)
class SpacePlan(Plan[R]):
    derivatives: Derivatives
    gives: ClassVar[Any] = Points

    @abstractmethod
    def work(self, space: Space, stencil: Stencil, rows: Array, carried: Any) -> R: ...

    def basis(self, dim: int) -> Array:
        return np.eye(dim)

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Any) -> R:
        count, dim = len(evaluator.tasks), setup.model.prior.dim + (setup.model.u_dim or 0)
        space, stencil = (
            Space(setup.model, evaluator, self.derivatives.step, self.derivatives.factored),
            self.derivatives.stencil(self.basis(dim)),
        )
        chunks = math.ceil(count * (stencil.basis.shape[1] + SPARE_COLUMNS) * (dim + SPARE_ROWS) / NUMBERS_AT_ONCE)
        with np.errstate(all="ignore"):  # Misses are NaN, and end up as a status.
            parts = np.array_split(np.arange(count), min(chunks, count))
            return self.gives.join([self.work(space, stencil, rows, carried[rows]) for rows in parts])


class SlopeErrors(SpacePlan[Points]):
    def work(self, space: Space, stencil: Stencil, rows: Array, carried: Points) -> Points:
        return probe.slope_errors(space, rows, carried.z, carried.direction)


class Jacobians(SpacePlan[Points]):
    def work(self, space: Space, stencil: Stencil, rows: Array, carried: Points) -> Points:
        residuals = space.residuals(rows, carried.z) if carried.residuals is None else carried.residuals
        return Points(jacobian=stencil.measure(space, rows, carried.z, residuals))


class Searches(SpacePlan[Points]):
    def work(self, space: Space, stencil: Stencil, rows: Array, carried: Points) -> Points:
        return search(space, stencil, self.derivatives.units, rows, carried.z)
