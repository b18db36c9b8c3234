"""One round: bring each u-vector within ε, weigh its roots, and test on a few that the simulator is linear there."""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.inference.starts import Assignment, Starts
from omc_mpi.methods.omc import volumes
from omc_mpi.methods.omc.outliers import Outliers
from omc_mpi.methods.omc.roots import Roots, Sightings, log_units, weigh
from omc_mpi.methods.omc.solving import Solver
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.numerics.linear import change, ellipse
from omc_mpi.numerics.rows import ABSENT
from omc_mpi.numerics.streams import Stream
from omc_mpi.optimizers.base import Goal
from omc_mpi.optimizers.objective import Objective
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluation.evaluator import Evaluator

LINEARITY_TEST_COST = 3  # Beside a Jacobian: the centre of the ellipse, and its two ends.
TYPICAL_STEPS = 5

AnyRoots = TypeVar("AnyRoots", bound=Roots)


@dataclass
class WeighedRoots(Sightings):
    status: Array = ABSENT  # (n, K), like `log_weight`.
    log_weight: Array = ABSENT
    bend: Array = ABSENT  # (n,)


@dataclass(frozen=True)
class OmcRound(Plan[WeighedRoots]):
    label: str
    starts: Starts
    goal: Goal  # Roots have weight within its `enough`.
    restart: bool = False  # Whether a search that finds no root tries other starts.
    scouting: bool = False  # Whether to report sightings.
    earlier_epsilon: float = 0.0
    audited: int = 0  # The linearisation is tested on the u-vectors below this number.
    piloted: Roots | None = None  # The first u-vectors, which go on from where the pilot left them.
    outliers: Outliers | None = None  # The roots whose weights are checked, and measured if need be.
    gives = WeighedRoots

    @property
    def typical_cost(self) -> int:
        """Of a u-vector that begins afresh."""
        if self.piloted is not None:
            return math.ceil(self.piloted.simulations.mean())
        return TYPICAL_STEPS * len(self.starts) * (self.starts.anchors.shape[1] + 1)

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Roots | None) -> WeighedRoots:
        model = setup.model
        starts = len(self.starts)
        before = self._first_state(evaluator.tasks, model.prior.dim) if carried is None else carried.map(np.copy)
        searches = _one_row_each(replace(before, simulations=ABSENT))
        solver = self._solver(setup, evaluator)
        solver.solve(searches, earlier_epsilon=self.earlier_epsilon, restart=self.restart)

        status, log_weight = weigh(searches, self.goal.enough, model.prior, starts=starts)
        log_weight -= log_units(model)
        reported = solver.sightings(searches) if self.scouting else searches
        rows = _by_u_vector(WeighedRoots.of(reported, status=status, log_weight=log_weight), starts)
        if self.outliers:
            self._measure(solver, rows, self.outliers.among(rows, rows.log_weight, evaluator.tasks))
        return replace(rows, bend=self._test_linearity(solver, rows), simulations=before.simulations)

    def _solver(self, setup: Setup, evaluator: Evaluator) -> Solver:
        starts = len(self.starts)
        slot = np.tile(np.arange(starts), len(evaluator.tasks))
        return Solver(
            setup,
            evaluator,
            self.label,
            self.goal,
            self.starts,
            Assignment(slot=slot, sequence=np.repeat(evaluator.tasks, starts), draw=slot),
            stride=starts,
            per_task=starts,
            compared=starts > 1,
        )

    def _first_state(self, tasks: Array, dim: int) -> Roots:
        state = _by_u_vector(Roots.blank(len(tasks) * len(self.starts), dim), len(self.starts))
        state.simulations = np.zeros(len(tasks), np.int32)
        if self.piloted is not None:
            piloted = tasks < len(self.piloted)
            state[piloted] = self.piloted[tasks[piloted]]
        return state

    def _measure(self, solver: Solver, roots: WeighedRoots, chosen: Array) -> None:
        """Correct the weights of the chosen roots, as far as each u-vector's limit pays."""
        cost = np.cumsum(chosen, axis=1) * volumes.most_simulations(solver.prior.dim)
        row, start = np.nonzero(chosen & (cost <= solver.unspent()[:, None]))
        if not len(row):
            return
        is_rival = (roots.log_weight[row] > -np.inf) & (np.arange(solver.per_task) != start[:, None])
        gauge = volumes.Gauge(
            solver.objective_for(row * solver.per_task + start),
            Roots.of(roots)[row, start],
            rivals=np.where(is_rival[:, :, None], roots.theta[row], np.nan),
            epsilon=self.goal.enough,
            stream=Stream(solver.setup.settings.seed, f"volume {self.label}"),
        )
        roots.log_weight[row, start] += gauge.log_corrections()
        roots.status[chosen & (roots.log_weight == -np.inf)] = Status.REJECTED

    def _test_linearity(self, solver: Solver, roots: WeighedRoots) -> Array:
        """At the heaviest root of each of the first u-vectors, as far as its limit pays."""
        bend = np.full(len(roots), np.nan, np.float32)
        rows = np.flatnonzero(solver.evaluator.tasks < self.audited)
        rows = rows[(roots.log_weight[rows] > -np.inf).any(axis=1)]
        if not len(rows):
            return bend
        heaviest = roots.log_weight[rows].argmax(axis=1)
        objective = solver.objective_for(rows * solver.per_task + heaviest)
        paid = np.flatnonzero(LINEARITY_TEST_COST + objective.jacobian_cost <= solver.unspent()[rows])
        if len(paid):
            bend[rows[paid]] = _bend(objective, paid, roots.theta[rows, heaviest][paid], self.goal.epsilon)
        return bend


def _one_row_each(roots: Roots) -> Roots:
    return roots.map(lambda values: values.reshape(-1, *values.shape[2:]))


def _by_u_vector(searches: AnyRoots, starts: int) -> AnyRoots:
    return searches.map(lambda values: values.reshape(-1, starts, *values.shape[1:]))


def _bend(objective: Objective, rows: Array, theta: Array, epsilon: float) -> Array:
    """The linear model's larger error at the two far ends of the ellipse around θ, in units of ε."""
    residual = objective.residuals(rows, theta)
    jacobian = np.nan_to_num(objective.jacobians(rows, theta, residual), posinf=0.0, neginf=0.0)
    with np.errstate(all="ignore"):
        shape = ellipse(jacobian, np.nan_to_num(residual))
        widest = np.arange(len(rows)), (shape.width / objective.prior.scale).argmax(axis=1)
        radius = np.sqrt(np.maximum(epsilon**2 - shape.floor**2, 0.0))
        reach = shape.covariance[widest] * (radius / shape.width[widest])[:, None]
        errors = np.full(len(rows), np.nan)
        for step in (reach, -reach):
            error = row_norm(objective.residuals(rows, theta + step) - residual - change(jacobian, step))
            errors = np.fmax(errors, np.where(np.isfinite(error), error, np.nan))  # Outside the prior, say.
        return np.where(shape.singular, 1.0, errors / epsilon)  # With no slope at θ*, the step there was wrong.
