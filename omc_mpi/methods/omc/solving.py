"""Optimising a batch of u-vectors, each from K starts, and describing the points reached."""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference.stages import Setup
from omc_mpi.inference.starts import Starts, spread_points
from omc_mpi.methods.omc.roots import Roots, Sightings, uncertainty
from omc_mpi.numerics.arrays import Array, as_slice, row_norm
from omc_mpi.numerics.linear import ellipse
from omc_mpi.numerics.streams import Stream
from omc_mpi.optimizers import make_optimizer
from omc_mpi.optimizers.base import Goal, Searches
from omc_mpi.optimizers.newton import is_resolved, out_of_reach
from omc_mpi.optimizers.objective import Objective
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluation.evaluator import Evaluator

DEFAULT_LIMIT, LEAST_STEPS = 1000, 50  # Simulations for a u-vector; but enough for so many steps from each start.
START_ATTEMPTS = 6  # Starts tried, one after another, until the simulator works at one.
RESTARTS, RESTART_STEPS = 2, 3  # A restart is tried only if so many steps can be paid for.


@dataclass
class Solver:
    """Search `i * per_task + k` is start k of the evaluator's row i."""

    setup: Setup
    evaluator: Evaluator
    label: str  # Names its random numbers.
    goal: Goal
    starts: Starts
    address: tuple[Array, Array, Array]  # Each search's slot, sequence and draw, as `Starts.points` takes them.
    stride: int  # More than any draw.
    per_task: int = 1
    compared: bool = True  # Whether roots will be told apart, which a lone search's never are.

    def __post_init__(self) -> None:
        self.prior, self.optimizer = self.setup.model.prior, make_optimizer(self.setup.settings.optimizer)
        self.objective: Objective  # This and `searches` have a row for each search that `solve` worked on.
        self.searches: Searches

    def solve(self, state: Roots, earlier_epsilon: float = 0.0, restart: bool = False) -> None:
        """Begin the blank searches of `state`, and go on with those that could still get within ε."""
        ending, distance, going = state.ending, state.distance, state.unfinished(self.goal.epsilon, earlier_epsilon)
        behind = np.flatnonzero(going)
        hopeless = behind[out_of_reach(distance[behind], state.floor[behind] * distance[behind], self.goal)]
        ending[hopeless], going[hopeless] = Status.UNREACHABLE, False
        if len(chosen := np.flatnonzero(going | (ending == int(Status.SEARCHING)))):
            self.objective = self.objective_for(chosen)
            self.searches = self._begin(state, chosen)
            self.optimizer.minimise(self.objective, self.searches, self.goal)
            if restart:
                self._restart(chosen)
            state[as_slice(chosen, len(ending))] = self._describe()

    def sightings(self, state: Roots) -> Sightings:
        """Once `solve` has begun every search."""
        objective = self.objective
        return Sightings.of(state, flat=objective.flat, flat_theta=objective.flat_theta, unaided=self.searches.unaided)

    def objective_for(self, chosen: Array) -> Objective:
        setup, owner, given = self.setup, chosen // self.per_task, self.setup.settings.max_simulations
        limit = max((given or DEFAULT_LIMIT) // self.per_task, (1 if given else LEAST_STEPS) * (self.prior.dim + 1))
        u, stream = setup.points.at(self.evaluator.u_index[owner]), Stream(setup.settings.seed, f"search {self.label}")
        address = (self.evaluator.tasks[owner] - owner) * self.per_task + chosen
        return Objective(self.evaluator, self.prior, setup.differences, owner, u, limit, stream, address)

    def _spread(self, searches: Array, attempt: int) -> Array:
        _, sequence, draw = self.address
        return spread_points(
            self.prior, self.setup.settings.seed, sequence[searches], draw[searches] + attempt * self.stride
        )

    def _begin(self, state: Roots, chosen: Array) -> Searches:
        objective, is_new = self.objective, state.ending[chosen] == int(Status.SEARCHING)
        new, old = as_slice(np.flatnonzero(is_new), len(chosen)), np.flatnonzero(~is_new)
        theta, (slot, sequence, draw) = state.theta.take(chosen, axis=0), (each[chosen[new]] for each in self.address)
        if is_new.any():
            theta[new] = self.starts.points(
                self.prior, self.setup.settings.seed, slot, sequence, draw, objective.u[new]
            )
        residual = objective.residuals(np.arange(len(chosen)), theta)
        # θ* is the next Newton step of a search that goes on, unless it turns out worse than where it stood.
        if len(back := old[row_norm(residual[old]) > state.distance[chosen[old]]]):
            theta[back] = state.position[chosen[back]]
            residual[back] = objective.residuals(back, theta[back])
        for attempt in range(1, START_ATTEMPTS):
            failed = np.flatnonzero(np.isnan(residual[:, 0]))
            if not len(failed := failed[objective.can_afford(failed, 1 + objective.jacobian_cost)]):
                break
            theta[failed] = self._spread(chosen[failed], attempt)
            residual[failed] = objective.residuals(failed, theta[failed])
        searches = Searches.at(theta, residual)
        searches.jacobian[new] = self.starts.guesses.take(slot, axis=0)
        return searches

    def _restart(self, chosen: Array) -> None:
        """Try other starts for the searches that found no root, and keep the best end."""
        searches, objective = self.searches, self.objective
        for attempt in range(START_ATTEMPTS, START_ATTEMPTS + RESTARTS):
            lost = np.flatnonzero(np.isin(searches.status, (Status.STALLED, Status.UNREACHABLE, Status.OUTSIDE_PRIOR)))
            lost = lost[searches.distance[lost] > max(self.goal.epsilon, self.goal.enough)]
            if not len(lost := lost[objective.can_afford(lost, 2 + RESTART_STEPS * objective.jacobian_cost)]):
                return
            searches.unaided[lost] = np.where(np.isinf(searches.unaided), searches.distance, searches.unaided)[lost]
            theta, residual = searches.theta.copy(), np.full_like(searches.residual, np.nan)
            theta[lost] = self._spread(chosen[lost], attempt)
            residual[lost] = objective.residuals(lost, theta[lost])
            again = Searches.at(theta, residual)
            self.optimizer.minimise(objective, again, replace(self.goal, near=False, persist=False))
            won = np.flatnonzero((again.status == Status.ACCEPTED) | (again.distance <= self.goal.enough))
            searches.move(won, again.theta[won], again.residual[won])
            searches.jacobian[won], searches.fresh[won] = again.jacobian[won], again.fresh[won]
            searches.status[won] = again.status[won]

    def _describe(self) -> Roots:
        searches = self.searches
        # Without an ε, any point may turn out to be within the one that is chosen later.
        wanted = np.isfinite(searches.distance) if self.goal.epsilon == 0 else searches.distance <= self.goal.epsilon
        searches.differentiate(self.objective, np.flatnonzero(wanted))
        broken = wanted & ~np.isfinite(row_norm(row_norm(searches.jacobian)))
        searches.status[broken] = Status.FAILED

        state, known = Roots.blank(*searches.theta.shape), as_slice(np.flatnonzero(wanted & ~broken), len(wanted))
        state.position, state.distance, state.ending = searches.theta, searches.distance, searches.status
        state.theta, distance = searches.theta.copy(), searches.distance[known]
        with np.errstate(all="ignore"):
            shape = ellipse(searches.jacobian[known], searches.residual[known])
            # A correction that Newton tried and stalled on leads nowhere.
            refuted = (searches.status[known] == int(Status.STALLED)) & self.optimizer.converges
            if refuted.any():
                refuted &= is_resolved(self.objective, searches.theta[known], shape.step)
            if searches.residual.shape[1] == self.prior.dim:
                shape.log_volume[refuted] = -np.inf  # No root here, so no weight as ε shrinks.
            shape.step[shape.singular | refuted] = 0.0
            shape.log_volume[shape.singular], shape.floor[shape.singular] = np.nan, 0.0
            state.theta[known] += shape.step
            state.floor[known] = np.fmin(shape.floor / distance, 1.0)
            state.log_volume[known], state.orientation[known] = shape.log_volume, shape.orientation
            if self.compared:
                grain = np.abs(self.setup.differences.steps(searches.theta[known]))
                state.uncertainty[known] = uncertainty(distance, shape, grain) / self.prior.scale
        return state
