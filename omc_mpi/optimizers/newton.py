"""Damped Newton (Levenberg-Marquardt) inside the prior's support.

Jacobians are the main cost, so a search lives on a guess and on secant (Broyden) updates for as long as they
make progress. Every verdict on a search waits for a true Jacobian. Steps are measured in prior scales.
"""

import numpy as np

from omc_mpi.numerics.arrays import Array, row_dot, row_norm
from omc_mpi.numerics.linear import change, damped_step, gauss_newton_step
from omc_mpi.optimizers.base import Goal, Optimizer, Searches
from omc_mpi.optimizers.objective import Objective
from omc_mpi.optimizers.paths import Paths
from omc_mpi.results.status import Status

FIRST_RADIUS = 5.0
NEGLIGIBLE = 1e-3
"""A promised improvement, relative to the distance, that is not worth a simulation."""
SLOW = 1e-2
"""A step that gains less than this share of the distance is slow; within ε, ten times as much."""
SECANT_KEPT = 0.25
"""A secant update serves as the next Jacobian if the step kept this share of its promise."""
PATIENCE = 8
"""Slow or rejected steps in a row before a search has stalled; half as many once it is within ε."""
MARGIN = 3.0
"""A search gives up early only if this many times the promised improvement would still fall short of ε."""
MOST_MISSES = 10
"""Steps into failures of the simulator before a search has stalled."""
EXACT = 1e-3
"""The share of ε within which there is nothing left to refine."""
LONG_CORRECTION = 0.25
DRIFT = 0.1
"""Within ε, a search still goes on while θ* is that far away, or the Jacobian would change this much on the way
there. Near a fold, where weights are largest, it changes a lot."""
POLISHED = 1e-3
"""Within ε, secant steps go on until they are this short. One costs less than a Jacobian in a later round."""


def out_of_reach(distance: Array, floor: Array, goal: Goal) -> Array:
    """Whether a search at `distance`, whose linear model goes down to `floor`, cannot get within ε."""
    promise = distance - floor
    settled = promise < NEGLIGIBLE * distance
    if goal.near and goal.epsilon > 0:
        settled |= MARGIN * promise < floor - goal.epsilon
    return settled & (floor > goal.epsilon)


def is_resolved(objective: Objective, theta: Array, step: Array) -> Array:
    """Whether a step, in θ's own units, stands well clear of the simulator's rounding."""
    grain = np.abs(objective.differences.steps(theta)) + 3e-6 * objective.prior.bending_length(theta)
    return np.asarray((np.abs(step) > grain).any(axis=1))


class Newton(Optimizer):
    converges = True

    def minimise(self, objective: Objective, searches: Searches, goal: Goal) -> None:
        if not len(_accept_exact(searches, searches.having(Status.SEARCHING), goal)):
            return
        descent = _Descent(objective, searches, goal)
        with np.errstate(all="ignore"):
            while len(rows := _accept_exact(searches, searches.having(Status.SEARCHING), goal)):
                descent.iterate(rows)


def _accept_exact(searches: Searches, rows: Array, goal: Goal) -> Array:
    """Returns the rows that are left."""
    exact = searches.distance[rows] < EXACT * goal.epsilon
    searches.status[rows[exact]] = Status.ACCEPTED
    return rows[~exact]


class _Descent:
    def __init__(self, objective: Objective, searches: Searches, goal: Goal) -> None:
        self.objective, self.searches, self.goal = objective, searches, goal
        self.prior = objective.prior
        count = len(searches.theta)
        self.first_distance = searches.distance.copy()
        self.radius = np.maximum(
            FIRST_RADIUS * np.sqrt(self.prior.dim), row_norm((searches.theta - self.prior.median) / self.prior.scale)
        )
        self.setbacks, self.misses = np.zeros((2, count), int)
        self.last_step, self.last_change = np.zeros(searches.theta.shape), np.zeros(searches.residual.shape)
        self.linear = np.zeros(count, bool)
        """Whether the last step went as the linear model said."""
        self.walled = np.zeros(count, bool)
        """Whether a step has left the support of a joint prior, which need not fill its bounds."""
        self.polishing = np.full(count, goal.near)
        """Whether the last step at least halved the distance."""
        self.stale = np.isnan(searches.jacobian[:, 0, 0])
        self.paths = Paths(self.prior, count, goal.bending)

    def iterate(self, rows: Array) -> None:
        searches = self.searches
        solvent = self.objective.can_afford(rows, 1 + self.objective.jacobian_cost)
        if not solvent.all():
            self._end(rows[~solvent], Status.EXHAUSTED)
            rows = rows[solvent]
        # A Jacobian that costs no simulations is better than any guess.
        searches.differentiate(self.objective, rows[self.stale[rows]] if self.objective.jacobian_cost else rows)
        self.stale[rows] = False
        jacobian = searches.jacobian.take(rows, axis=0) * self.prior.scale[:, None]
        residual = searches.residual.take(rows, axis=0)
        slopes = row_norm(jacobian)
        broken = ~np.isfinite(row_norm(slopes) * searches.distance[rows])
        jacobian[broken] = 0.0
        full_step = gauss_newton_step(jacobian, residual)
        verdict = self._verdict(rows, jacobian, full_step, row_norm(residual + change(jacobian, full_step)), slopes)
        verdict[broken] = Status.FAILED

        going = np.flatnonzero(verdict == int(Status.SEARCHING))
        if len(going):
            jacobian, full_step = jacobian.take(going, axis=0), full_step[going]
            if len(bent := self.paths.bent(rows[going])):
                stretch = self.paths.stretch(searches.theta[rows[going[bent]]])
                jacobian[bent], full_step[bent] = jacobian[bent] * stretch[:, :, None], full_step[bent] / stretch
            step, stuck = self._bounded_step(rows[going], jacobian, residual.take(going, axis=0), full_step)
            verdict[going[stuck]] = Status.OUTSIDE_PRIOR
        ending, fresh = verdict != int(Status.SEARCHING), searches.fresh[rows]
        searches.status[rows[ending & fresh]] = verdict[ending & fresh]
        self.stale[rows[ending & ~fresh]] = True
        if len(going):
            able = ~stuck & self.objective.can_afford(rows[going], 1 + self.objective.jacobian_cost)
            if able.any():
                self._try(rows[going[able]], jacobian if able.all() else jacobian[able], step[able])

    def _end(self, rows: Array, status: Status) -> None:
        within = self.searches.distance[rows] <= self.goal.epsilon
        self.searches.status[rows] = np.where(within, Status.ACCEPTED, status)

    def _verdict(self, rows: Array, jacobian: Array, full_step: Array, floor: Array, slopes: Array) -> Array:
        distance, length = self.searches.distance[rows], row_norm(full_step)
        verdict = np.full(len(rows), Status.SEARCHING, np.int8)
        verdict[self.setbacks[rows] >= np.where(distance <= self.goal.epsilon, PATIENCE // 2, PATIENCE)] = (
            Status.STALLED
        )
        verdict[self.misses[rows] >= MOST_MISSES] = Status.STALLED
        verdict[(verdict == int(Status.STALLED)) & self.walled[rows]] = Status.OUTSIDE_PRIOR
        if len(hopeless := np.flatnonzero(out_of_reach(distance, floor, self.goal))):
            verdict[hopeless] = np.where(slopes[hopeless].all(axis=1), Status.UNREACHABLE, Status.STALLED)
        if self.goal.epsilon == 0:
            theta, step = self.searches.theta[rows], full_step * self.prior.scale
            length = self.prior.relative_size(theta, step)
            tiny = (length < 1e-11) | ((length < 1e-4) & (distance < 1e-3 * self.first_distance[rows]))
            # A coarse simulator gets no nearer than its rounding allows.
            tiny |= (self.setbacks[rows] > 0) & ~is_resolved(self.objective, theta, step) & (length < 0.1)
            arrived = (tiny & (floor < 0.5 * distance)) | (distance == 0)
        else:
            polish = self.polishing[rows] & (length > POLISHED) & (floor < distance / 3)
            fresh = self.searches.fresh[rows]
            arrived = (distance <= self.goal.epsilon) & (fresh | ~polish)
            moving = np.flatnonzero(arrived & fresh & (distance - floor > NEGLIGIBLE * distance) & (length > 1e-9))
            if len(moving):
                arrived[moving] = ~self._doubtful(rows[moving], jacobian[moving], full_step[moving])
        verdict[arrived] = Status.ACCEPTED
        return verdict

    def _doubtful(self, rows: Array, jacobian: Array, correction: Array) -> Array:
        """Whether the correction to θ* must be tried, going by the curvature that the last step showed."""
        length, stride = row_norm(correction), row_norm(self.last_step[rows])
        bend = gauss_newton_step(jacobian, self.last_change[rows] - change(jacobian, self.last_step[rows]))
        square = jacobian.shape[1] == jacobian.shape[2]
        drifts = np.where(stride > 0, 2 * row_norm(bend) * length > DRIFT * stride**2, square & (length > POLISHED))
        resolved = is_resolved(self.objective, self.searches.theta[rows], correction * self.prior.scale)
        return ((drifts & (not self.goal.rough)) | (length > LONG_CORRECTION)) & resolved

    def _bounded_step(self, rows: Array, jacobian: Array, residual: Array, full_step: Array) -> tuple[Array, Array]:
        """The step to take, and which searches are stuck at the edge of the support.

        A parameter that would leave the support stops short of the edge, and the others make up for it.
        """
        theta, radius, linear = self.searches.theta[rows], self.radius[rows], self.linear[rows]
        share = np.where(linear, 0.999, 0.9)[:, None]
        least, most = ((bound - theta) * (share / self.prior.scale) for bound in (self.prior.lower, self.prior.upper))
        self.paths.bend_limits(rows, share, least, most)
        wanted = damped_step(jacobian, residual, radius, full_step)
        step = np.clip(wanted, least, most)
        held = step != wanted
        stuck = held.any(axis=1)
        if len(pinned := np.flatnonzero(stuck)):
            jacobian, residual, held = jacobian[pinned], residual[pinned], held[pinned]
            fixed = np.where(held, step[pinned], 0.0)
            free = damped_step(jacobian * ~held[:, :, None], residual + change(jacobian, fixed), radius[pinned])
            step[pinned] = np.clip(np.where(held, fixed, free), least[pinned], most[pinned])
            distance = self.searches.distance[rows[pinned]]
            promise = distance - row_norm(residual + change(jacobian, step[pinned]))
            stuck[pinned] = np.abs(promise) < np.where(linear[pinned], NEGLIGIBLE, 1e-9) * distance
        return step, stuck

    def _try(self, rows: Array, jacobian: Array, step: Array) -> None:
        searches = self.searches
        before, fresh, start = searches.distance[rows], searches.fresh[rows], searches.residual.take(rows, axis=0)
        origin = searches.theta[rows]
        theta = self.paths.follow(rows, origin, step)
        residual = self.objective.residuals(rows, theta)
        turned = self.paths.choose(rows, origin, theta, jacobian, step, residual - start)
        self.radius[rows[turned]] = row_norm(step[turned])
        after, length = row_norm(residual), row_norm(step)
        expected = change(jacobian, step)
        surprise = residual - start - expected
        promise = before - row_norm(start + expected)
        kept = np.where(promise > 0, (before - after) / promise, 0.0)
        better = after < before
        if len(missed := np.flatnonzero(np.isinf(after))):
            self.misses[rows[missed]] += 1
            self.walled[rows[missed]] |= ~self.prior.contains(theta[missed])
        # Within ε the distance may be all rounding in a large statistic, so judge by the way still to go.
        if len(level := np.flatnonzero(~better & fresh & (after <= self.goal.epsilon))):
            better[level] = row_norm(gauss_newton_step(jacobian[level], residual[level])) < 0.25 * length[level]

        # A guess that misleads is the Jacobian's fault, not the step length's.
        shrink, grow = fresh & ~(kept > 0.25), kept > 0.75
        shrink[turned] &= promise[turned] > 0
        self.radius[rows[shrink]] = (np.where(better, 0.5, 0.25) * length)[shrink]
        self.radius[rows[grow]] = np.maximum(self.radius[rows], 3 * length)[grow]
        progress = (before - after > np.where(before <= self.goal.epsilon, 10 * SLOW, SLOW) * before) | (kept > 1.5)
        self.setbacks[rows] = np.where(progress, 0, self.setbacks[rows] + (fresh & ~grow))
        self.linear[rows] = row_norm(surprise) < 0.1 * row_norm(expected)
        self.polishing[rows] = (after < 0.5 * before) & self.goal.near
        self.stale[rows] = np.where(better, ~(kept > SECANT_KEPT) | ~progress, ~fresh)

        moved = rows[better]
        searches.move(moved, theta[better], residual[better])
        self.last_step[moved], self.last_change[moved] = step[better], (residual - start)[better]
        secant = better & ~self.stale[rows]
        direction = (step / row_dot(step, step)[:, None] / self.prior.scale)[secant]
        searches.jacobian[rows[secant]] += direction[:, :, None] * surprise[secant, None, :]
        if len(bent := np.flatnonzero(better)[self.paths.bent(moved)]):
            # It is the slopes along the line that stay much the same. But θ* is reached by a straight step.
            slopes = jacobian[bent] + (step / length[:, None] ** 2)[bent, :, None] * surprise[bent, None, :]
            searches.jacobian[rows[bent]] = slopes / (self.paths.stretch(theta[bent]) * self.prior.scale)[:, :, None]
            self.last_step[rows[bent]] = (theta - origin)[bent] / self.prior.scale
