"""Optimising a batch of u-vectors, each from K starts, and describing the points reached."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from omc_mpi.inference.stages import Setup
from omc_mpi.inference.starts import Assignment, Starts, spread_points
from omc_mpi.methods.omc.roots import Roots, Sightings, uncertainty
from omc_mpi.numerics.arrays import Array, as_slice, row_norm
from omc_mpi.numerics.linear import Ellipse, ellipse
from omc_mpi.numerics.streams import Stream
from omc_mpi.optimizers import make_optimizer
from omc_mpi.optimizers.base import DEFAULT_LIMIT, Goal, Searches
from omc_mpi.optimizers.newton import is_resolved, out_of_reach
from omc_mpi.optimizers.objective import Objective
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluation.evaluator import Evaluator

STEPS_BY_DEFAULT = 50  # The default limit is raised to pay for so many from each start.
START_ATTEMPTS = 6  # Starts tried, one after another, until the simulator works at one.
RESTARTS = 2
RESTART_STEPS = 3  # A restart is tried only if so many steps can be paid for.
WITHOUT_ROOT = (Status.STALLED, Status.UNREACHABLE, Status.OUTSIDE_PRIOR)


@dataclass
class Solver:
    """Search `i * per_task + k` is start k of the evaluator's row i."""

    setup: Setup
    evaluator: Evaluator
    label: str  # Names its random numbers.
    goal: Goal
    starts: Starts
    assignment: Assignment
    _: KW_ONLY
    stride: int  # More than any draw of the assignment.
    per_task: int = 1
    compared: bool = True  # Whether roots will be told apart, which a lone search's never are.

    def __post_init__(self) -> None:
        self.prior = self.setup.model.prior
        self.optimizer = make_optimizer(self.setup.settings.optimizer)
        self.objective: Objective  # This and `searches` have a row for each search that `solve` worked on.
        self.searches: Searches

    def solve(self, state: Roots, *, earlier_epsilon: float = 0.0, restart: bool = False) -> None:
        """Begin the blank searches of `state`, and go on with those that could still get within ε."""
        going = state.unfinished(self.goal.epsilon, earlier_epsilon)
        behind = np.flatnonzero(going)
        distance = state.distance[behind]
        hopeless = behind[out_of_reach(distance, state.floor[behind] * distance, self.goal)]
        state.ending[hopeless] = Status.UNREACHABLE
        going[hopeless] = False

        chosen = np.flatnonzero(going | (state.ending == int(Status.SEARCHING)))
        if not len(chosen):
            return
        self.objective = self.objective_for(chosen)
        self.searches = self._begin(state, chosen)
        self.optimizer.minimise(self.objective, self.searches, self.goal)
        if restart:
            self._restart(chosen)
        state[as_slice(chosen, len(going))] = self._describe()

    def sightings(self, state: Roots) -> Sightings:
        """Once `solve` has begun every search."""
        objective = self.objective
        return Sightings.of(state, flat=objective.flat, flat_theta=objective.flat_theta, unaided=self.searches.unaided)

    def objective_for(self, chosen: Array) -> Objective:
        setup = self.setup
        owner, start = np.divmod(chosen, self.per_task)
        return Objective(
            self.evaluator,
            self.prior,
            setup.differences,
            owner=owner,
            u=setup.points.at(self.evaluator.u_index[owner]),
            limit=self._limit_per_search(),
            stream=Stream(setup.settings.seed, f"search {self.label}"),
            address=self.evaluator.tasks[owner] * self.per_task + start,
        )

    def unspent(self) -> Array:
        """What each task has left of its limit."""
        return self._limit_per_search() * self.per_task - self.evaluator.spent

    def _limit_per_search(self) -> int:
        given = self.setup.settings.max_simulations
        step_cost = self.prior.dim + 1
        if given:
            return max(given // self.per_task, step_cost)
        return max(DEFAULT_LIMIT // self.per_task, STEPS_BY_DEFAULT * step_cost)

    def _spread(self, searches: Array, attempt: int) -> Array:
        own = self.assignment[searches]
        return spread_points(self.prior, self.setup.settings.seed, own.sequence, own.draw + attempt * self.stride)

    def _begin(self, state: Roots, chosen: Array) -> Searches:
        objective = self.objective
        is_new = state.ending[chosen] == int(Status.SEARCHING)
        new = as_slice(np.flatnonzero(is_new), len(chosen))
        assignment = self.assignment[chosen[new]]
        theta = state.theta.take(chosen, axis=0)
        if is_new.any():
            theta[new] = self.starts.points(self.prior, self.setup.settings.seed, assignment, objective.u[new])
        residual = objective.residuals(np.arange(len(chosen)), theta)

        # θ* is the next Newton step of a search that goes on, unless it turns out worse than where it stood.
        old = np.flatnonzero(~is_new)
        worse = old[row_norm(residual[old]) > state.distance[chosen[old]]]
        if len(worse):
            theta[worse] = state.position[chosen[worse]]
            residual[worse] = objective.residuals(worse, theta[worse])
        self._replace_failed_starts(chosen, theta, residual)
        searches = Searches.at(theta, residual)
        searches.jacobian[new] = self.starts.guesses.take(assignment.slot, axis=0)
        return searches

    def _replace_failed_starts(self, chosen: Array, theta: Array, residual: Array) -> None:
        objective = self.objective
        for attempt in range(1, START_ATTEMPTS):
            failed = np.flatnonzero(np.isnan(residual[:, 0]))
            failed = failed[objective.can_afford(failed, 1 + objective.jacobian_cost)]
            if not len(failed):
                return
            theta[failed] = self._spread(chosen[failed], attempt)
            residual[failed] = objective.residuals(failed, theta[failed])

    def _restart(self, chosen: Array) -> None:
        """Try other starts for the searches that found no root, and keep the best end."""
        searches = self.searches
        objective = self.objective
        for attempt in range(START_ATTEMPTS, START_ATTEMPTS + RESTARTS):
            lost = np.flatnonzero(np.isin(searches.status, WITHOUT_ROOT))
            lost = lost[searches.distance[lost] > max(self.goal.epsilon, self.goal.enough)]
            lost = lost[objective.can_afford(lost, 2 + RESTART_STEPS * objective.jacobian_cost)]
            if not len(lost):
                return
            first_aid = lost[np.isinf(searches.unaided[lost])]
            searches.unaided[first_aid] = searches.distance[first_aid]

            again = self._search_again(lost, self._spread(chosen[lost], attempt))
            won = np.flatnonzero((again.status == Status.ACCEPTED) | (again.distance <= self.goal.enough))
            searches.move(won, again.theta[won], again.residual[won])
            searches.jacobian[won] = again.jacobian[won]
            searches.fresh[won] = again.fresh[won]
            searches.status[won] = again.status[won]

    def _search_again(self, lost: Array, starts: Array) -> Searches:
        """The other rows count as failed, and so are left alone."""
        theta = self.searches.theta.copy()
        theta[lost] = starts
        residual = np.full_like(self.searches.residual, np.nan)
        residual[lost] = self.objective.residuals(lost, starts)
        again = Searches.at(theta, residual)
        self.optimizer.minimise(self.objective, again, replace(self.goal, near=False, persist=False))
        return again

    def _describe(self) -> Roots:
        searches = self.searches
        # Without an ε, any point may turn out to be within the one that is chosen later.
        wanted = np.isfinite(searches.distance) if self.goal.epsilon == 0 else searches.distance <= self.goal.epsilon
        searches.differentiate(self.objective, np.flatnonzero(wanted))
        broken = wanted & ~np.isfinite(row_norm(row_norm(searches.jacobian)))
        searches.status[broken] = Status.FAILED

        state = Roots.blank(*searches.theta.shape)
        state.position = searches.theta
        state.distance = searches.distance
        state.ending = searches.status
        state.theta = searches.theta.copy()
        known = as_slice(np.flatnonzero(wanted & ~broken), len(wanted))
        distance = searches.distance[known]
        with np.errstate(all="ignore"):
            shape = self._trusted_ellipse(known)
            state.theta[known] += shape.step
            state.floor[known] = np.fmin(shape.floor / distance, 1.0)
            state.log_volume[known] = shape.log_volume
            state.orientation[known] = shape.orientation
            if self.compared:
                grain = np.abs(self.setup.differences.steps(searches.theta[known]))
                state.uncertainty[known] = uncertainty(distance, shape, grain) / self.prior.scale
        return state

    def _trusted_ellipse(self, known: Array | slice) -> Ellipse:
        """The linear model at these searches' ends, with no correction where that would mislead."""
        searches = self.searches
        shape = ellipse(searches.jacobian[known], searches.residual[known])
        # A correction that Newton tried and stalled on leads nowhere.
        refuted = (searches.status[known] == int(Status.STALLED)) & self.optimizer.converges
        if refuted.any():
            refuted &= is_resolved(self.objective, searches.theta[known], shape.step)
        if searches.residual.shape[1] == self.prior.dim:
            shape.log_volume[refuted] = -np.inf  # No root here, so no weight as ε shrinks.
        shape.step[shape.singular | refuted] = 0.0
        shape.log_volume[shape.singular] = np.nan
        shape.floor[shape.singular] = 0.0
        return shape
