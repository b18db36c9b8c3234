"""From a draw of the prior to a nearby z that reproduces the data.

It minimises |z - start|² + |misfit|² / slack by Levenberg-Marquardt steps (Marquardt 1963), while the slack goes to
zero. For a linear simulator the result is a draw from the posterior (Bardsley et al. 2014). For any other it is a rough
one, which is enough to find the modes and to see which way the constraint faces.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.exact.scores import SCORE_LIMIT
from omc_mpi.methods.exact.solving.space import RANK_JITTER, Space, times_own
from omc_mpi.methods.exact.solving.stencil import Stencil
from omc_mpi.numerics.arrays import Array, row_dot, row_norm
from omc_mpi.numerics.rows import ABSENT, Rows

MOST_SEARCH_STEPS = 40
DAMPING_TRIALS = 8
TIGHTENING = 0.7  # Each iteration, the slack allowed on the data shrinks by this factor, relative to the misfit.
TIGHT_SLACK = 1e-3
NEAR_THE_DATA = 0.1  # In z.
NEAR_SLACK = 1e-4
# Once the slack is tight, the misfit must fall to this share in so many iterations.
MISFIT_REDUCTION = 0.9
STEPS_TO_GAIN = 5
# Factors on the damping after a step that helped, and after one that did not.
SEARCH_EASING = 3
SEARCH_STIFFENING = 6
PUSH_TOLERANCES = 1e3
LONGEST_PUSH = 0.1  # In z.


@dataclass
class Located(Rows):
    z: Array  # (n, D)
    jacobian: Array = ABSENT  # (n, Dy, D)
    reached: Array = ABSENT  # (n,): whether it reproduces the data.
    atoms: Array = ABSENT  # (n, Dy): the statistics that stay on the data when pushed, as on a floor or a count.


def search(space: Space, stencil: Stencil, units: Array, rows: Array, start: Array) -> Located:
    state = _Descent(space, units, rows, start)
    live = np.flatnonzero(np.isfinite(state.residuals[:, 0]))
    for iteration in range(MOST_SEARCH_STEPS):
        live = state.linearise(stencil, live)
        live = state.still_gaining(live, iteration)
        if not len(live):
            break
        state.descend(live, iteration)
    return Located(state.z, state.jacobians, state.reached, state.find_atoms())


class _Descent:
    """The state of the searches. `live` always names those that a step concerns."""

    def __init__(self, space: Space, units: Array, rows: Array, start: Array) -> None:
        self._space = space
        self._units = units
        self._rows = rows
        self._start = start
        self.z = start.copy()
        self.residuals = space.residuals(rows, start)
        self.jacobians = np.zeros((*self.residuals.shape, start.shape[1]))
        self.reached = np.zeros(len(start), bool)
        self._gap = np.zeros(len(start))  # The distance in z to the data, by the linear model.
        self._damping = np.zeros(len(start))
        self._looseness = np.ones(len(start))
        self._history = np.full((MOST_SEARCH_STEPS, len(start)), np.inf)  # Of the misfit's length.

    def linearise(self, stencil: Stencil, live: Array) -> Array:
        """Returns the searches that have a Jacobian."""
        self.jacobians[live] = stencil.measure(self._space, self._rows[live], self.z[live], self.residuals[live])
        live = live[np.isfinite(self.jacobians[live]).all(axis=(1, 2))]
        self._gap[live] = _linear_gap(self.jacobians[live], self.residuals[live])
        self.reached[live] = self._gap[live] < self._space.tolerances(self.z[live])
        return live

    def still_gaining(self, live: Array, iteration: int) -> Array:
        misfit = row_norm(self._misfit(self.residuals[live]))
        self._history[iteration, live] = misfit
        gaining = misfit < MISFIT_REDUCTION * self._history[iteration - STEPS_TO_GAIN, live]
        loose = self._looseness[live] > TIGHT_SLACK
        return live[~self.reached[live] & (gaining | loose)]

    def descend(self, live: Array, iteration: int) -> None:
        misfit = self._history[iteration, live]
        # Near the data, sliding along the constraint would only delay the end.
        near = self._gap[live] < NEAR_THE_DATA
        home = np.where(near[:, None], self.z[live], self._start[live])
        slack = misfit**2 / len(self._units) * np.where(near, NEAR_SLACK, 1) * self._looseness[live]
        stuck = misfit > MISFIT_REDUCTION * self._history[iteration - 1, live]
        self._looseness[live] *= np.where(stuck, TIGHTENING**3, TIGHTENING)
        for _ in range(DAMPING_TRIALS):
            worse = ~self._try_step(live, home, slack)
            if not worse.any():
                return
            live = live[worse]
            home = home[worse]
            slack = slack[worse]

    def find_atoms(self) -> Array:
        """The statistics that stay exactly on their observed value when pushed one way."""
        atoms = np.zeros(self.residuals.shape, bool)
        rows = self._rows[self.reached]
        z = self.z[self.reached]
        jacobians = self.jacobians[self.reached]
        push = _least_norm(jacobians, row_norm(jacobians), ridge=0.0)
        length = np.minimum(PUSH_TOLERANCES * self._space.tolerances(z), LONGEST_PUSH)
        push *= (length / np.maximum(np.abs(push).max(axis=1), 1e-100))[:, None]
        for side in (push, -push):
            once = self._space.residuals(rows, z + side)
            twice = self._space.residuals(rows, z + 2 * side)
            atoms[self.reached] |= (once == 0) & (twice == 0)
        return atoms

    def _misfit(self, residuals: Array) -> Array:
        """Grows as a logarithm far out, so that one exploding statistic does not drown the others."""
        return np.arcsinh(residuals / self._units)

    def _objective(self, z: Array, residuals: Array, home: Array, slack: Array) -> Array:
        misfit = self._misfit(residuals)
        return row_dot(misfit, misfit) + slack * row_dot(z - home, z - home)

    def _try_step(self, live: Array, home: Array, slack: Array) -> Array:
        """One damped step. Returns the searches that it has helped, and so moved."""
        z = self.z[live]
        residuals = self.residuals[live]
        damping = self._damping[live]
        slopes = self.jacobians[live] / np.hypot(residuals, self._units)[:, :, None]
        pull = (home - z) / (1 + damping[:, None])
        aim = self._misfit(residuals) + times_own(slopes, pull)
        step = pull - _least_norm(slopes, aim, ridge=slack * (1 + damping))

        trial = np.clip(z + step, -SCORE_LIMIT, SCORE_LIMIT)
        found = self._space.residuals(self._rows[live], trial)
        better = self._objective(trial, found, home, slack) < self._objective(z, residuals, home, slack)
        self.z[live[better]] = trial[better]
        self.residuals[live[better]] = found[better]
        self._damping[live] = np.where(better, damping / SEARCH_EASING, SEARCH_STIFFENING * damping + 2)
        return better


def _least_norm(matrices: Array, targets: Array, *, ridge: Array | float) -> Array:
    """The shortest x with `matrix @ x` near its target."""
    transposed = np.ascontiguousarray(matrices.transpose(0, 2, 1))
    gram = np.ascontiguousarray(matrices) @ transposed
    diagonal = np.arange(gram.shape[1])
    gram[:, diagonal, diagonal] += RANK_JITTER * gram[:, diagonal, diagonal] + np.reshape(ridge, (-1, 1)) + 1e-200
    return times_own(transposed, np.linalg.solve(gram, targets[:, :, None])[:, :, 0])


def _linear_gap(jacobians: Array, residuals: Array) -> Array:
    """The distance in z to the data, by the linear model; or what it leaves, if that has no solution."""
    lengths = np.maximum(row_norm(jacobians), 1e-100)
    slopes = jacobians / lengths[:, :, None]
    targets = residuals / lengths
    step = _least_norm(slopes, targets, ridge=0.0)
    return np.maximum(row_norm(step), row_norm(times_own(slopes, step) - targets))
