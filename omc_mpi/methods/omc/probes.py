"""The tasks of the survey for roots. `check` runs them too."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.inference.survey import SearchBatch
from omc_mpi.methods.omc.roots import Roots, Sightings
from omc_mpi.methods.omc.solving import Solver
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.simulation.evaluation.evaluator import Evaluator

BEYOND_ANY_DRAW = 2**20


@dataclass
class RootEnds(Sightings):
    u_index: Array = ABSENT
    jacobian: Array = ABSENT  # (n, Dθ, Dy)
    anchored: Array = ABSENT  # Whether it began at an anchor; the survey fills this and those below.
    anchor: Array = ABSENT  # Whether it became one.
    tested: Array = ABSENT
    joined: Array = ABSENT  # Whether it shares one ε ball with its u-vector's anchored root.


class RootSearches(SearchBatch[RootEnds]):
    gives = RootEnds

    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> RootEnds:
        assignment = self.assign(evaluator)
        solver = Solver(setup, evaluator, self.label, self.goal, self.starts, assignment, stride=BEYOND_ANY_DRAW)
        state = Roots.blank(len(evaluator.tasks), setup.model.prior.dim)
        solver.solve(state)
        return RootEnds.of(solver.sightings(state), u_index=evaluator.u_index, jacobian=solver.searches.jacobian)


@dataclass
class Distances(Rows):
    distance: Array


@dataclass(frozen=True)
class PointTests(Plan[Distances]):
    points: Array  # (n, Dθ)
    u_index: Array  # (n,)
    gives = Distances

    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> Distances:
        evaluator.u_index = self.u_index[evaluator.tasks]
        theta = self.points[evaluator.tasks]
        residuals = evaluator.residuals(np.arange(len(theta)), theta, setup.points.at(evaluator.u_index))
        return Distances(row_norm(residuals))
