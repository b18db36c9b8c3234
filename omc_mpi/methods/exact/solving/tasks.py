"""How plans work in z, a chunk of their tasks at a time; and the plans of the survey."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Plan, R, Setup
from omc_mpi.methods.exact.solving import probe
from omc_mpi.methods.exact.solving.equations import Equations
from omc_mpi.methods.exact.solving.probe import SlopeProbes
from omc_mpi.methods.exact.solving.search import Located, search
from omc_mpi.methods.exact.solving.space import Space
from omc_mpi.methods.exact.solving.stencil import Stencil
from omc_mpi.numerics.arrays import NUMBERS_AT_ONCE, Array
from omc_mpi.numerics.rows import ABSENT
from omc_mpi.simulation.evaluation.evaluator import Evaluator

# Beside its Jacobian, a task holds a guess from every anchor.
SPARE_COLUMNS = 10
SPARE_ROWS = 100


@dataclass(frozen=True)
class System:
    """The equations, and how to differentiate them."""

    equations: Equations
    step: float = 0.0
    pattern: Array = ABSENT  # (Dy, D): where the Jacobian has been seen to differ from zero.
    units: Array = ABSENT  # (Dy,): how far each residual typically moves for a unit change of z.

    def stencil(self, basis: Array) -> Stencil:
        return Stencil(basis, np.ones((1, len(basis)), bool) if self.pattern is None else self.pattern)

    @property
    def jacobian_cost(self) -> int:
        return self.stencil(np.eye(self.pattern.shape[1])).cost + 1

    def in_chunks(
        self, setup: Setup, evaluator: Evaluator, work: Callable[[Space, Stencil, Array], R], basis: Array | None = None
    ) -> R:
        """`work` takes some of the evaluator's rows. Derivatives are along `basis`, or else along all of z."""
        count = len(evaluator.tasks)
        dim = setup.model.prior.dim + self.equations.noise_dim
        space = Space(setup.model, evaluator, self.equations, self.step)
        stencil = self.stencil(np.eye(dim) if basis is None else basis)
        numbers = count * (stencil.basis.shape[1] + SPARE_COLUMNS) * (dim + SPARE_ROWS)
        chunks = np.array_split(np.arange(count), min(math.ceil(numbers / NUMBERS_AT_ONCE), count))
        with np.errstate(all="ignore"):  # Misses are NaN, and end up as a status.
            parts = [work(space, stencil, rows) for rows in chunks]
        return parts[0].join(parts)


@dataclass(frozen=True)
class SlopeErrors(Plan[SlopeProbes]):
    system: System
    gives = SlopeProbes

    def advance(self, setup: Setup, evaluator: Evaluator, carried: SlopeProbes) -> SlopeProbes:
        def work(space: Space, stencil: Stencil, rows: Array) -> SlopeProbes:
            return probe.slope_errors(space, rows, carried[rows])

        return self.system.in_chunks(setup, evaluator, work)


@dataclass(frozen=True)
class MeasureJacobians(Plan[Located]):
    system: System
    gives = Located

    def advance(self, setup: Setup, evaluator: Evaluator, carried: SlopeProbes) -> Located:
        def work(space: Space, stencil: Stencil, rows: Array) -> Located:
            z = carried.z[rows]
            residuals = space.residuals(rows, z) if carried.residuals is None else carried.residuals[rows]
            return Located(z, stencil.measure(space, rows, z, residuals))

        return self.system.in_chunks(setup, evaluator, work)


@dataclass(frozen=True)
class SearchForData(Plan[Located]):
    system: System
    gives = Located

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Located) -> Located:
        def work(space: Space, stencil: Stencil, rows: Array) -> Located:
            return search(space, stencil, self.system.units, rows, carried.z[rows])

        return self.system.in_chunks(setup, evaluator, work)
