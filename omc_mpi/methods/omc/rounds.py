"""One round: bring each u-vector within ε, weigh its roots, and test on a few that the simulator is linear there."""

import math
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.inference.starts import Starts
from omc_mpi.methods.omc.roots import Roots, Sightings, weigh
from omc_mpi.methods.omc.solving import Solver
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.numerics.linear import change, ellipse
from omc_mpi.numerics.rows import ABSENT
from omc_mpi.optimizers.base import Goal
from omc_mpi.optimizers.objective import Objective
from omc_mpi.simulation.evaluation.evaluator import Evaluator

AUDIT_COST = 3  # Beside a Jacobian: the centre of the ellipse, and its two ends.
TYPICAL_STEPS = 5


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
    gives = WeighedRoots

    @property
    def typical_cost(self) -> int:
        """Of a u-vector that begins afresh."""
        if self.piloted is not None:
            return math.ceil(self.piloted.simulations.mean())
        return TYPICAL_STEPS * len(self.starts) * (self.starts.anchors.shape[1] + 1)

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Roots | None) -> WeighedRoots:
        model, tasks, starts = setup.model, evaluator.tasks, len(self.starts)
        before = self._first_state(tasks, model.prior.dim) if carried is None else carried.map(np.copy)
        state = replace(before, simulations=ABSENT).map(lambda values: values.reshape(-1, *values.shape[2:]))
        slot = np.tile(np.arange(starts), len(tasks))
        address = slot, np.repeat(tasks, starts), slot
        solver = Solver(setup, evaluator, self.label, self.goal, self.starts, address, starts, starts, starts > 1)
        solver.solve(state, self.earlier_epsilon, self.restart)
        status, log_weight = weigh(state, self.goal.enough, starts, model.prior)
        # The Jacobian is of the scaled residual; the evidence is a density of the statistics themselves.
        log_weight -= np.log(model.scale).sum() * (model.prior.dim == len(model.observed))
        rows = WeighedRoots.of(
            solver.sightings(state) if self.scouting else state, status=status, log_weight=log_weight
        )
        rows = rows.map(lambda values: values.reshape(-1, starts, *values.shape[1:]))
        return replace(rows, bend=self._audit(solver, rows), simulations=before.simulations)

    def _first_state(self, tasks: Array, dim: int) -> Roots:
        state = Roots.blank(len(tasks) * len(self.starts), dim)
        state = state.map(lambda values: values.reshape(len(tasks), -1, *values.shape[1:]))
        state.simulations = np.zeros(len(tasks), np.int32)
        if self.piloted is not None and len(rows := np.flatnonzero(tasks < len(self.piloted))):
            state[rows] = self.piloted[tasks[rows]]
        return state

    def _audit(self, solver: Solver, roots: WeighedRoots) -> Array:
        bend, rows = np.full(len(roots), np.nan, np.float32), np.flatnonzero(solver.evaluator.tasks < self.audited)
        if len(rows := rows[(roots.log_weight[rows] > -np.inf).any(axis=1)]):
            heaviest = roots.log_weight[rows].argmax(axis=1)
            objective = solver.objective_for(rows * solver.per_task + heaviest)
            cost = solver.evaluator.spent[rows] + AUDIT_COST + objective.jacobian_cost
            if len(paid := np.flatnonzero(cost <= objective.limit * solver.per_task)):
                bend[rows[paid]] = _bend(objective, paid, roots.theta[rows, heaviest][paid], self.goal.epsilon)
        return bend


def _bend(objective: Objective, rows: Array, theta: Array, epsilon: float) -> Array:
    """The linear model's larger error at the two far ends of the ellipse around θ, in units of ε."""
    residual = objective.residuals(rows, theta)
    jacobian = np.nan_to_num(objective.jacobians(rows, theta, residual), posinf=0.0, neginf=0.0)
    with np.errstate(all="ignore"):
        shape, each = ellipse(jacobian, np.nan_to_num(residual)), np.arange(len(rows))
        widest = (shape.width / objective.prior.scale).argmax(axis=1)
        radius = np.sqrt(np.maximum(epsilon**2 - shape.floor**2, 0.0))
        reach = shape.covariance[each, widest] * (radius / shape.width[each, widest])[:, None]
        errors = np.full(len(rows), np.nan)
        for step in (reach, -reach):
            error = row_norm(objective.residuals(rows, theta + step) - residual - change(jacobian, step))
            errors = np.fmax(errors, np.where(np.isfinite(error), error, np.nan))  # Outside the prior, say.
        return np.where(shape.singular, 1.0, errors / epsilon)  # With no slope at θ*, the step there was wrong.
