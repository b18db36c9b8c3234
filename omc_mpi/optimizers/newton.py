"""Damped Newton steps (Marquardt 1963) inside the prior's support.

Jacobians are the main cost, so a search lives on a guess and on secant updates (Broyden 1965) for as long as they
make progress. A search ends only on a true Jacobian. Steps are measured in prior scales.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.numerics.arrays import Array, row_dot, row_norm
from omc_mpi.numerics.linear import change, damped_step, gauss_newton_step
from omc_mpi.numerics.rows import Rows
from omc_mpi.optimizers.base import TOWARDS_BOUND, Goal, Optimizer, Searches
from omc_mpi.optimizers.objective import Objective
from omc_mpi.optimizers.paths import Paths
from omc_mpi.results.status import Status

FIRST_TRUST_RADIUS = 5.0
LEAST_PROMISE = 1e-3
"""A promised improvement, relative to the distance, that is not worth a simulation."""
SLOW_GAIN = 1e-2
"""A step that gains less than this share of the distance is slow; within ε, ten times as much."""
# Shares of its promise that a step has kept.
POORLY_KEPT = 0.25  # The radius shrinks, and a secant update does not serve as the next Jacobian.
WELL_KEPT = 0.75  # The radius grows.
MORE_THAN_KEPT = 1.5  # It is progress, however small.
MOST_SLOW_STEPS = 8
"""Slow or rejected ones in a row before a search has stalled; half as many once it is within ε."""
PROMISE_MARGIN = 3.0
"""A search gives up early only if this many times the promised improvement would still fall short of ε."""
MOST_MISSES = 10
"""Steps into failures of the simulator before a search has stalled."""
NOTHING_TO_REFINE = 1e-3
"""A share of ε."""
LONG_CORRECTION = 0.25
DRIFT = 0.1
"""Within ε, a search still goes on while θ* is that far away, or the Jacobian would change this much on the way
there. Near a fold, where weights are largest, it changes a lot."""
POLISHED = 1e-3
"""Within ε, secant steps go on until they are this short. One costs less than a Jacobian in a later round."""
TOWARDS_BOUND_IF_LINEAR = 0.999


def out_of_reach(distance: Array, floor: Array, goal: Goal) -> Array:
    """Whether a search at `distance`, whose linear model goes down to `floor`, cannot get within ε."""
    promise = distance - floor
    settled = promise < LEAST_PROMISE * distance
    if goal.near and goal.epsilon > 0:
        settled |= PROMISE_MARGIN * promise < floor - goal.epsilon
    return settled & (floor > goal.epsilon)


def is_resolved(objective: Objective, theta: Array, step: Array) -> Array:
    """Whether a step, in θ's own units, stands well clear of the simulator's rounding."""
    grain = np.abs(objective.differences.steps(theta)) + 3e-6 * objective.prior.bending_length(theta)
    return np.asarray((np.abs(step) > grain).any(axis=1))


class Newton(Optimizer):
    converges = True

    def minimise(self, objective: Objective, searches: Searches, goal: Goal) -> None:
        rows = _still_searching(searches, goal)
        if not len(rows):
            return
        descent = _NewtonDescent(objective, searches, goal)
        with np.errstate(all="ignore"):
            while len(rows):
                descent.iterate(rows)
                rows = _still_searching(searches, goal)


def _still_searching(searches: Searches, goal: Goal) -> Array:
    """Once those far within ε are accepted."""
    rows = searches.having(Status.SEARCHING)
    exact = searches.distance[rows] < NOTHING_TO_REFINE * goal.epsilon
    searches.status[rows[exact]] = Status.ACCEPTED
    return rows[~exact]


@dataclass
class _Linear(Rows):
    """The linear model where some searches stand, and a step on it."""

    row: Array
    jacobian: Array
    residual: Array
    step: Array

    def among(self, chosen: Array) -> "_Linear":
        return self if chosen.all() else self[chosen]  # Jacobians are costly to copy.


@dataclass(frozen=True)
class _Tried:
    """Of trying the steps."""

    origin: Array
    theta: Array
    residual: Array
    before: Array  # The distance, like the next two.
    after: Array
    promise: Array  # Its fall, by the linear model.
    expected: Array  # The residual's change by that model, and what that left out.
    surprise: Array

    @property
    def kept(self) -> Array:
        """The share of the promise."""
        return np.where(self.promise > 0, (self.before - self.after) / self.promise, 0.0)


class _NewtonDescent:
    def __init__(self, objective: Objective, searches: Searches, goal: Goal) -> None:
        count = len(searches.theta)
        self.objective = objective
        self.searches = searches
        self.goal = goal
        self.prior = objective.prior
        self.paths = Paths(self.prior, count, may_bend=goal.bending)
        self.first_distance = searches.distance.copy()
        from_median = row_norm((searches.theta - self.prior.median) / self.prior.scale)
        self.radius = np.maximum(FIRST_TRUST_RADIUS * np.sqrt(self.prior.dim), from_median)
        self.setbacks = np.zeros(count, int)
        self.misses = np.zeros(count, int)
        self.last_step = np.zeros(searches.theta.shape)
        self.last_change = np.zeros(searches.residual.shape)
        self.linear = np.zeros(count, bool)
        """Whether the last step went as the linear model said."""
        self.walled = np.zeros(count, bool)
        """Whether a step has left the support of a joint prior, which need not fill its bounds."""
        self.polishing = np.full(count, goal.near)
        """Whether the last step at least halved the distance."""
        self.stale = np.isnan(searches.jacobian[:, 0, 0])

    def iterate(self, rows: Array) -> None:
        rows = self._end_those_unpaid(rows)
        # A Jacobian that costs no simulations is better than any guess.
        self.searches.differentiate(self.objective, rows[self.stale[rows]] if self.objective.jacobian_cost else rows)
        self.stale[rows] = False
        model, status = self._linearise(rows)
        going = status == int(Status.SEARCHING)
        self._end(rows[~going], status[~going])
        if not going.any():
            return

        model = self._along_paths(model.among(going))
        stuck = self._keep_within_bounds(model)
        self._end(model.row[stuck], np.full(stuck.sum(), Status.OUTSIDE_PRIOR))
        able = ~stuck & self._can_afford_a_step(model.row)
        if able.any():
            self._try(model.among(able))

    def _can_afford_a_step(self, rows: Array) -> Array:
        return self.objective.can_afford(rows, 1 + self.objective.jacobian_cost)

    def _end_those_unpaid(self, rows: Array) -> Array:
        """Returns the others."""
        paid = self._can_afford_a_step(rows)
        if paid.all():
            return rows
        within = self.searches.distance[rows[~paid]] <= self.goal.epsilon
        self.searches.status[rows[~paid]] = np.where(within, Status.ACCEPTED, Status.EXHAUSTED)
        return rows[paid]

    def _end(self, rows: Array, status: Array) -> None:
        """Those that have only a guess at their Jacobian get a true one, and are looked at again."""
        fresh = self.searches.fresh[rows]
        self.searches.status[rows[fresh]] = status[fresh]
        self.stale[rows[~fresh]] = True

    def _linearise(self, rows: Array) -> tuple[_Linear, Array]:
        """With the full Gauss-Newton step; and the status that each search should now have."""
        jacobian = self.searches.jacobian.take(rows, axis=0) * self.prior.scale[:, None]
        residual = self.searches.residual.take(rows, axis=0)
        slopes = row_norm(jacobian)
        broken = ~np.isfinite(row_norm(slopes) * self.searches.distance[rows])
        jacobian[broken] = 0.0
        model = _Linear(rows, jacobian, residual, gauss_newton_step(jacobian, residual))
        floor = row_norm(residual + change(jacobian, model.step))

        status = self._status_if_not_arrived(rows, floor, slopes)
        arrived = self._at_a_root(model, floor) if self.goal.epsilon == 0 else self._safely_within(model, floor)
        status[arrived] = Status.ACCEPTED
        status[broken] = Status.FAILED
        return model, status

    def _status_if_not_arrived(self, rows: Array, floor: Array, slopes: Array) -> Array:
        distance = self.searches.distance[rows]
        patience = np.where(distance <= self.goal.epsilon, MOST_SLOW_STEPS // 2, MOST_SLOW_STEPS)
        stalled = (self.setbacks[rows] >= patience) | (self.misses[rows] >= MOST_MISSES)
        status = np.full(len(rows), Status.SEARCHING, np.int8)
        status[stalled] = Status.STALLED
        status[stalled & self.walled[rows]] = Status.OUTSIDE_PRIOR
        hopeless = out_of_reach(distance, floor, self.goal)
        status[hopeless] = np.where(slopes[hopeless].all(axis=1), Status.UNREACHABLE, Status.STALLED)
        return status

    def _at_a_root(self, model: _Linear, floor: Array) -> Array:
        rows = model.row
        distance = self.searches.distance[rows]
        theta = self.searches.theta[rows]
        step = model.step * self.prior.scale
        length = self.prior.relative_size(theta, step)
        tiny = (length < 1e-11) | ((length < 1e-4) & (distance < 1e-3 * self.first_distance[rows]))
        # A coarse simulator gets no nearer than its rounding allows.
        tiny |= (self.setbacks[rows] > 0) & ~is_resolved(self.objective, theta, step) & (length < 0.1)
        return (tiny & (floor < 0.5 * distance)) | (distance == 0)

    def _safely_within(self, model: _Linear, floor: Array) -> Array:
        rows = model.row
        distance = self.searches.distance[rows]
        length = row_norm(model.step)
        fresh = self.searches.fresh[rows]
        polish = self.polishing[rows] & (length > POLISHED) & (floor < distance / 3)
        arrived = (distance <= self.goal.epsilon) & (fresh | ~polish)
        corrected = arrived & fresh & (distance - floor > LEAST_PROMISE * distance) & (length > 1e-9)
        if corrected.any():
            arrived[corrected] = ~self._is_doubtful(model[corrected])
        return arrived

    def _is_doubtful(self, model: _Linear) -> Array:
        """Whether the correction to θ* must be tried, going by the curvature that the last step showed."""
        rows = model.row
        length = row_norm(model.step)
        stride = row_norm(self.last_step[rows])
        unexplained = self.last_change[rows] - change(model.jacobian, self.last_step[rows])
        bend = row_norm(gauss_newton_step(model.jacobian, unexplained))
        square = model.jacobian.shape[1] == model.jacobian.shape[2]
        drifts = np.where(stride > 0, 2 * bend * length > DRIFT * stride**2, square & (length > POLISHED))
        resolved = is_resolved(self.objective, self.searches.theta[rows], model.step * self.prior.scale)
        return ((drifts & (not self.goal.rough)) | (length > LONG_CORRECTION)) & resolved

    def _along_paths(self, model: _Linear) -> _Linear:
        """In the units of each search's own line."""
        bent = self.paths.bent(model.row)
        if len(bent):
            stretch = self.paths.stretch(self.searches.theta[model.row[bent]])
            model.jacobian[bent] *= stretch[:, :, None]
            model.step[bent] /= stretch
        return model

    def _step_limits(self, rows: Array) -> tuple[Array, Array]:
        theta = self.searches.theta[rows]
        share = np.where(self.linear[rows], TOWARDS_BOUND_IF_LINEAR, TOWARDS_BOUND)[:, None]
        least = (self.prior.lower - theta) * (share / self.prior.scale)
        most = (self.prior.upper - theta) * (share / self.prior.scale)
        self.paths.bend_limits(rows, share, least, most)
        return least, most

    def _keep_within_bounds(self, model: _Linear) -> Array:
        """Shorten the steps to the radius and the support. Returns which searches are stuck at its edge.

        A parameter that would leave the support stops short of the edge, and the others make up for it.
        """
        least, most = self._step_limits(model.row)
        wanted = damped_step(model.jacobian, model.residual, self.radius[model.row], model.step)
        model.step = np.clip(wanted, least, most)
        held = model.step != wanted
        stuck = held.any(axis=1)
        cut = np.flatnonzero(stuck)
        if len(cut):
            model.step[cut] = np.clip(self._step_of_the_rest(model[cut], held[cut]), least[cut], most[cut])
            stuck[cut] = self._promises_nothing(model[cut])
        return stuck

    def _step_of_the_rest(self, model: _Linear, held: Array) -> Array:
        fixed = np.where(held, model.step, 0.0)
        left = model.residual + change(model.jacobian, fixed)
        free = damped_step(model.jacobian * ~held[:, :, None], left, self.radius[model.row])
        return np.where(held, fixed, free)

    def _promises_nothing(self, model: _Linear) -> Array:
        distance = self.searches.distance[model.row]
        promise = distance - row_norm(model.residual + change(model.jacobian, model.step))
        return np.abs(promise) < np.where(self.linear[model.row], LEAST_PROMISE, 1e-9) * distance

    def _try(self, model: _Linear) -> None:
        rows = model.row
        outcome, turned = self._simulate(model)
        missed = np.isinf(outcome.after)
        if missed.any():
            self.misses[rows[missed]] += 1
            self.walled[rows[missed]] |= ~self.prior.contains(outcome.theta[missed])
        better = self._is_better(model, outcome)
        self._resize(model, outcome, better, turned)
        self._note_progress(rows, outcome, better)
        self._move(model, outcome, better)

    def _simulate(self, model: _Linear) -> tuple[_Tried, Array]:
        """Also the positions of the searches that then change their line. Their model is put in its units."""
        origin = self.searches.theta[model.row]
        theta = self.paths.follow(model.row, origin, model.step)
        residual = self.objective.residuals(model.row, theta)
        felt = residual - model.residual
        turned = self.paths.choose(model.row, origin, theta, model.jacobian, model.step, felt)
        before = self.searches.distance[model.row]
        expected = change(model.jacobian, model.step)
        promise = before - row_norm(model.residual + expected)
        return _Tried(origin, theta, residual, before, row_norm(residual), promise, expected, felt - expected), turned

    def _is_better(self, model: _Linear, outcome: _Tried) -> Array:
        better = outcome.after < outcome.before
        # Within ε the distance may be all rounding in a large statistic, so judge by the way still to go.
        level = ~better & self.searches.fresh[model.row] & (outcome.after <= self.goal.epsilon)
        if level.any():
            still_to_go = row_norm(gauss_newton_step(model.jacobian[level], outcome.residual[level]))
            better[level] = still_to_go < 0.25 * row_norm(model.step[level])
        return better

    def _resize(self, model: _Linear, outcome: _Tried, better: Array, turned: Array) -> None:
        """The trust radius. A guess that misleads is the Jacobian's fault, not the step length's."""
        rows = model.row
        length = row_norm(model.step)
        self.radius[rows[turned]] = length[turned]
        shrink = self.searches.fresh[rows] & ~(outcome.kept > POORLY_KEPT)
        shrink[turned] &= outcome.promise[turned] > 0
        self.radius[rows[shrink]] = (np.where(better, 0.5, 0.25) * length)[shrink]
        grow = outcome.kept > WELL_KEPT
        self.radius[rows[grow]] = np.maximum(self.radius[rows], 3 * length)[grow]

    def _note_progress(self, rows: Array, outcome: _Tried, better: Array) -> None:
        fresh = self.searches.fresh[rows]
        kept = outcome.kept
        slow = np.where(outcome.before <= self.goal.epsilon, 10 * SLOW_GAIN, SLOW_GAIN)
        progress = (outcome.before - outcome.after > slow * outcome.before) | (kept > MORE_THAN_KEPT)
        self.setbacks[rows] = np.where(progress, 0, self.setbacks[rows] + (fresh & ~(kept > WELL_KEPT)))
        self.linear[rows] = row_norm(outcome.surprise) < 0.1 * row_norm(outcome.expected)
        self.polishing[rows] = (outcome.after < 0.5 * outcome.before) & self.goal.near
        self.stale[rows] = np.where(better, ~(kept > POORLY_KEPT) | ~progress, ~fresh)

    def _move(self, model: _Linear, outcome: _Tried, better: Array) -> None:
        rows = model.row
        moved = rows[better]
        self.searches.move(moved, outcome.theta[better], outcome.residual[better])
        self.last_step[moved] = model.step[better]
        self.last_change[moved] = (outcome.residual - model.residual)[better]

        secant = better & ~self.stale[rows]
        direction = (model.step / row_dot(model.step, model.step)[:, None] / self.prior.scale)[secant]
        self.searches.jacobian[rows[secant]] += direction[:, :, None] * outcome.surprise[secant, None, :]
        bent = np.flatnonzero(better)[self.paths.bent(moved)]
        if len(bent):
            # It is the slopes along the line that stay much the same. But θ* is reached by a straight step.
            along = (model.step / row_norm(model.step)[:, None] ** 2)[bent]
            slopes = model.jacobian[bent] + along[:, :, None] * outcome.surprise[bent, None, :]
            units = self.paths.stretch(outcome.theta[bent]) * self.prior.scale
            self.searches.jacobian[rows[bent]] = slopes / units[:, :, None]
            self.last_step[rows[bent]] = (outcome.theta - outcome.origin)[bent] / self.prior.scale
