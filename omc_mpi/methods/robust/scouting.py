"""The tasks of the survey for sets: one search each, which reports where it ended and the Jacobian there."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Setup
from omc_mpi.inference.survey import SearchBatch, least_by_u_vector
from omc_mpi.methods.robust.locating import STEPS_PER_START, simulation_limit
from omc_mpi.methods.robust.section import SearchDesign, Section
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.simulation.evaluation.evaluator import Evaluator


@dataclass
class SetEnds(Rows):
    u_index: Array  # (n,), like `distance` and `status`.
    theta: Array  # (n, Dθ)
    residual: Array  # (n, Dy)
    distance: Array
    status: Array
    jacobian: Array  # (n, solved, Dy)

    def best(self) -> "SetEnds":
        """The nearest end of each u-vector that has one."""
        order = np.lexsort((self.distance, self.u_index))
        first = order[np.diff(self.u_index[order], prepend=-1) > 0]
        return self[first[np.isfinite(self.distance[first])]]

    def least(self) -> Array:
        return least_by_u_vector(self.u_index, self.distance)


@dataclass(frozen=True)
class SetSearches(SearchBatch[SetEnds]):
    design: SearchDesign
    gives = SetEnds

    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> SetEnds:
        assignment = self.assign(evaluator)
        whole, _ = self.design.draw_free(setup, evaluator.u_index)
        limit = min(simulation_limit(setup, starts=1), STEPS_PER_START * (setup.model.prior.dim + 1))
        rows = np.arange(len(assignment))
        section = Section(setup, self.design, evaluator, rows, whole, name=f"{self.label} 0", limit=limit)
        starts = self.starts.points(section.prior, setup.settings.seed, assignment, section.u)
        ends = section.search(starts, self.starts.guesses[assignment.slot], self.goal)
        ends.differentiate(section, np.flatnonzero(np.isfinite(ends.distance)))
        theta = section.split.place(whole, ends.theta)
        jacobian = np.where(np.isfinite(ends.jacobian), ends.jacobian, 0.0)
        return SetEnds(evaluator.u_index, theta, ends.residual, ends.distance, ends.status, jacobian)
