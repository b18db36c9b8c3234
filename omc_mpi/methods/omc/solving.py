"""Optimising a batch of u-vectors, each from K starts, and describing the points reached."""

import dataclasses

import numpy as np

from omc_mpi.inference.stages import Setup
from omc_mpi.methods.omc.roots import uncertainty
from omc_mpi.methods.omc.starts import Starts
from omc_mpi.numerics.arrays import Array, Fields, Plan, as_slice, row_norm
from omc_mpi.numerics.linear import ellipse
from omc_mpi.numerics.streams import Stream
from omc_mpi.optimizers import make_optimizer
from omc_mpi.optimizers.base import Goal, Searches
from omc_mpi.optimizers.newton import is_resolved, out_of_reach
from omc_mpi.optimizers.objective import Objective
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluator import Evaluator

DEFAULT_LIMIT = 1000
START_ATTEMPTS = 6
"""Starts tried, one after another, until the simulator works at one."""
RESTARTS = 2


def blank(count: int, dim: int) -> Fields:
    """The state of searches that have not begun. It is all that passes from round to round."""
    return {
        "position": np.zeros((count, dim)),
        "distance": np.full(count, np.inf),
        "ending": np.full(count, Status.SEARCHING, np.int8),
        # From the Jacobian at `position`: θ*; the share of the distance that is left there; and how far θ*
        # may be from its root, in prior scales. As ratios they are safe in single precision.
        "theta": np.zeros((count, dim)),
        "floor": np.zeros(count, np.float32),
        "log_volume": np.full(count, np.nan),
        "uncertainty": np.zeros((count, dim), np.float32),
        "orientation": np.zeros(count, np.int8),
    }


def unfinished(state: Fields, epsilon: float, earlier_epsilon: float) -> Array:
    """Which searches have begun, are not within ε, and have not given up."""
    ending, distance = state["ending"], state["distance"]
    resumable = (ending == int(Status.ACCEPTED)) | (ending == int(Status.EXHAUSTED))
    # One that stalled within the last round's ε has had no second attempt yet.
    resumable |= (ending == int(Status.STALLED)) & (distance <= earlier_epsilon)
    return resumable & (distance > epsilon)


def search_limit(setup: Setup, starts: int) -> int:
    """The simulations that one of a u-vector's starts may spend in a round."""
    given, least = setup.settings.max_simulations, setup.model.prior.dim + 1
    return max(given // starts, least) if given else max(DEFAULT_LIMIT // starts, 50 * least)


class Solver:
    """Search `i * per_task + k` is start k of the evaluator's row i.

    The plan holds `epsilon`, a `label` for its random numbers, and what `Goal` asks for.
    """

    def __init__(self, setup: Setup, plan: Plan, evaluator: Evaluator, starts: Starts, per_task: int) -> None:
        self.setup, self.plan, self.evaluator, self.prior = setup, plan, evaluator, setup.model.prior
        self.starts, self.per_task = starts, per_task
        self.optimizer = make_optimizer(setup.settings.optimizer)
        self.goal = Goal(
            plan["epsilon"],
            near=plan.get("near", False),
            persist=plan["persist"],
            enough=plan.get("judged_at", 0.0),
            rough=plan.get("rough", False),
        )
        self.objective: Objective
        self.searches: Searches
        """These two have a row for each search that `solve` worked on."""

    def solve(self, state: Fields) -> None:
        """Begin the blank searches of `state`, and go on with those that could still get within ε."""
        ending, distance = state["ending"], state["distance"]
        going = unfinished(state, self.goal.epsilon, self.plan.get("earlier_epsilon", 0.0))
        behind = np.flatnonzero(going)
        hopeless = behind[out_of_reach(distance[behind], state["floor"][behind] * distance[behind], self.goal)]
        ending[hopeless], going[hopeless] = Status.UNREACHABLE, False
        if len(chosen := np.flatnonzero(going | (ending == int(Status.SEARCHING)))):
            self.objective = self.objective_for(chosen)
            self.searches = self._begin(state, chosen)
            self.optimizer.minimise(self.objective, self.searches, self.goal)
            if self.plan.get("restart"):
                self._restart(chosen)
            for name, values in self._describe().items():
                state[name][as_slice(chosen, len(ending))] = values

    def sightings(self) -> Fields:
        """What scouts report beside their state, once `solve` has begun every search."""
        return {"flat": self.objective.flat, "flat_theta": self.objective.flat_theta, "unaided": self.searches.unaided}

    def objective_for(self, chosen: Array) -> Objective:
        owner = chosen // self.per_task
        return Objective(
            self.evaluator,
            self.prior,
            self.setup.differences,
            owner,
            u=self.setup.points.at(self.evaluator.u_index[owner]),
            limit=search_limit(self.setup, self.per_task),
            stream=Stream(self.setup.settings.seed, f"search {self.plan['label']}"),
            address=(self.evaluator.tasks[owner] - owner) * self.per_task + chosen,
        )

    def _begin(self, state: Fields, chosen: Array) -> Searches:
        objective = self.objective
        is_new = state["ending"][chosen] == int(Status.SEARCHING)
        new, old = as_slice(np.flatnonzero(is_new), len(chosen)), np.flatnonzero(~is_new)
        theta = state["theta"].take(chosen, axis=0)
        if is_new.any():
            theta[new] = self.starts.first(chosen[new], objective.u[new])
        residual = objective.residuals(np.arange(len(chosen)), theta)
        # θ* is the next Newton step of a search that goes on, unless it turns out worse than where it stood.
        if len(back := old[row_norm(residual[old]) > state["distance"][chosen[old]]]):
            theta[back] = state["position"][chosen[back]]
            residual[back] = objective.residuals(back, theta[back])
        for attempt in range(1, START_ATTEMPTS):
            failed = np.flatnonzero(np.isnan(residual[:, 0]))
            if not len(failed := failed[objective.can_afford(failed, 1 + objective.jacobian_cost)]):
                break
            theta[failed] = self.starts.spread(chosen[failed], attempt)
            residual[failed] = objective.residuals(failed, theta[failed])
        searches = Searches.at(theta, residual)
        searches.jacobian[new] = self.starts.guesses(chosen[new])
        return searches

    def _restart(self, chosen: Array) -> None:
        """Try other starts for the searches that found no root, and keep the best end."""
        searches, objective = self.searches, self.objective
        for attempt in range(START_ATTEMPTS, START_ATTEMPTS + RESTARTS):
            lost = np.flatnonzero(np.isin(searches.status, (Status.STALLED, Status.UNREACHABLE, Status.OUTSIDE_PRIOR)))
            lost = lost[searches.distance[lost] > max(self.goal.epsilon, self.goal.enough)]
            lost = lost[objective.can_afford(lost, 2 + 3 * objective.jacobian_cost)]
            if not len(lost):
                return
            searches.unaided[lost] = np.where(np.isinf(searches.unaided), searches.distance, searches.unaided)[lost]
            theta, residual = searches.theta.copy(), np.full_like(searches.residual, np.nan)
            theta[lost] = self.starts.spread(chosen[lost], attempt)
            residual[lost] = objective.residuals(lost, theta[lost])
            again = Searches.at(theta, residual)
            self.optimizer.minimise(objective, again, dataclasses.replace(self.goal, near=False, persist=False))
            won = np.flatnonzero((again.status == Status.ACCEPTED) | (again.distance <= self.goal.enough))
            searches.move(won, again.theta[won], again.residual[won])
            searches.jacobian[won], searches.fresh[won] = again.jacobian[won], again.fresh[won]
            searches.status[won] = again.status[won]

    def _describe(self) -> Fields:
        searches = self.searches
        # Without an ε, any point may turn out to be within the one that is chosen later.
        wanted = np.isfinite(searches.distance) if self.goal.epsilon == 0 else searches.distance <= self.goal.epsilon
        searches.differentiate(self.objective, np.flatnonzero(wanted))
        broken = wanted & ~np.isfinite(row_norm(row_norm(searches.jacobian)))
        searches.status[broken] = Status.FAILED

        state = blank(*searches.theta.shape)
        state |= {"position": searches.theta, "distance": searches.distance, "ending": searches.status}
        state["theta"] = searches.theta.copy()
        known = as_slice(np.flatnonzero(wanted & ~broken), len(wanted))
        distance = searches.distance[known]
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
            state["theta"][known] += shape.step
            state["floor"][known] = np.fmin(shape.floor / distance, 1.0)
            state["log_volume"][known] = shape.log_volume
            if self.per_task > 1 or self.plan["job"] == "probe":  # A lone search is never compared with another.
                grain = np.abs(self.setup.differences.steps(searches.theta[known]))
                state["uncertainty"][known] = uncertainty(distance, shape, grain) / self.prior.scale
            state["orientation"][known] = shape.orientation
        return state
