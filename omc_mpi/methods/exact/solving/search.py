"""From a draw of the prior to a nearby z that reproduces the data.

For a linear simulator the nearest such z is a draw from the posterior. For any other it is a rough one, which is
enough to find the modes and to see which way the constraint faces.
"""

import numpy as np

from omc_mpi.methods.exact.solving.space import JITTER, REACH, Points, Space, transform
from omc_mpi.methods.exact.solving.stencil import Stencil
from omc_mpi.numerics.arrays import Array, row_dot, row_norm

ITERATIONS = 40
TRIALS = 8
TIGHTENING = 0.7  # Each iteration, the slack allowed on the data shrinks by this factor, relative to the misfit.
TIGHT = 1e-3
NEAR, NEAR_SLACK = 0.1, 1e-4
PATIENCE, PROGRESS = 5, 0.9  # Once the slack is tight, the misfit must fall to this share in so many iterations.
EASING, STIFFENING = 3, 6  # Factors on the damping after a step that helped, and one that did not.
PUSH, LONGEST_PUSH = 1e3, 0.1  # In tolerances, and in z.


def search(space: Space, stencil: Stencil, units: Array, rows: Array, start: Array) -> Points:
    """Levenberg-Marquardt on |z - start|² + |misfit|² / slack, while the slack goes to zero."""
    z, residuals = start.copy(), space.residuals(rows, start)
    jacobians = np.zeros((*residuals.shape, z.shape[1]))
    reached, damping = np.zeros(len(z), bool), np.zeros(len(z))
    looseness = np.ones(len(z))
    history = np.full((ITERATIONS, len(z)), np.inf)
    live = np.flatnonzero(np.isfinite(residuals[:, 0]))
    for iteration in range(ITERATIONS):
        jacobians[live] = stencil.measure(space, rows[live], z[live], residuals[live])
        live = live[np.isfinite(jacobians[live]).all(axis=(1, 2))]
        gap = _gap(jacobians[live], residuals[live])
        reached[live] = gap < space.tolerances(z[live])
        history[iteration, live] = row_norm(_misfit(residuals[live], units))
        gaining = history[iteration, live] < PROGRESS * history[iteration - PATIENCE, live]
        going = ~reached[live] & (gaining | (looseness[live] > TIGHT))
        live, gap = live[going], gap[going]
        if not len(live):
            break
        # Near the data, sliding along the constraint would only delay the end.
        near = gap < NEAR
        home = np.where(near[:, None], z[live], start[live])
        slack = history[iteration, live] ** 2 / len(units) * np.where(near, NEAR_SLACK, 1) * looseness[live]
        stuck = history[iteration, live] > PROGRESS * history[iteration - 1, live]
        looseness[live] *= np.where(stuck, TIGHTENING**3, TIGHTENING)
        z[live], residuals[live], damping[live] = _descend(
            space, rows[live], z[live], residuals[live], jacobians[live], units, home, slack, damping[live]
        )
    return Points(z, jacobian=jacobians, reached=reached, pinned=_pinned(space, rows, z, jacobians, reached))


def _misfit(residuals: Array, units: Array) -> Array:
    """Grows as a logarithm far out, so that one exploding statistic does not drown the others."""
    return np.arcsinh(residuals / units)


def _descend(
    space: Space,
    rows: Array,
    z: Array,
    residuals: Array,
    jacobians: Array,
    units: Array,
    home: Array,
    slack: Array,
    damping: Array,
) -> tuple[Array, Array, Array]:
    """One step, damped until it lowers the objective. Returns z, the residuals and the damping after it."""
    misfit = _misfit(residuals, units)
    slopes = jacobians / np.hypot(residuals, units)[:, :, None]
    before = row_dot(misfit, misfit) + slack * row_dot(z - home, z - home)
    todo = np.arange(len(z))
    for _ in range(TRIALS):
        pull = (home[todo] - z[todo]) / (1 + damping[todo, None])
        aim = misfit[todo] + transform(slopes[todo], pull)
        step = pull - _least_norm(slopes[todo], aim, slack[todo] * (1 + damping[todo]))
        trial = np.clip(z[todo] + step, -REACH, REACH)
        found = space.residuals(rows[todo], trial)
        after = row_norm(_misfit(found, units)) ** 2 + slack[todo] * row_norm(trial - home[todo]) ** 2
        better = after < before[todo]
        z[todo[better]], residuals[todo[better]] = trial[better], found[better]
        damping[todo] = np.where(better, damping[todo] / EASING, STIFFENING * damping[todo] + 2)
        todo = todo[~better]
    return z, residuals, damping


def _least_norm(matrices: Array, targets: Array, ridge: Array | float) -> Array:
    """The shortest x with `matrix @ x` near its target."""
    transposed = np.ascontiguousarray(matrices.transpose(0, 2, 1))
    gram = np.ascontiguousarray(matrices) @ transposed
    diagonal = np.arange(gram.shape[1])
    gram[:, diagonal, diagonal] += JITTER * gram[:, diagonal, diagonal] + np.reshape(ridge, (-1, 1)) + 1e-200
    return transform(transposed, np.linalg.solve(gram, targets[:, :, None])[:, :, 0])


def _gap(jacobians: Array, residuals: Array) -> Array:
    """The distance in z to the data, by the linear model; infinite if that has no solution."""
    lengths = np.maximum(row_norm(jacobians), 1e-100)
    slopes, targets = jacobians / lengths[:, :, None], residuals / lengths
    step = _least_norm(slopes, targets, 0.0)
    return np.maximum(row_norm(step), row_norm(transform(slopes, step) - targets))


def _pinned(space: Space, rows: Array, z: Array, jacobians: Array, reached: Array) -> Array:
    """The statistics that stay exactly on their observed value when pushed one way: a floor, clip or count."""
    pinned = np.zeros(jacobians.shape[:2], bool)
    rows, z, jacobians = rows[reached], z[reached], jacobians[reached]
    push = _least_norm(jacobians, row_norm(jacobians), 0.0)
    push *= (np.minimum(PUSH * space.tolerances(z), LONGEST_PUSH) / np.maximum(np.abs(push).max(axis=1), 1e-100))[
        :, None
    ]
    for side in (push, -push):
        pinned[reached] |= (space.residuals(rows, z + side) == 0) & (space.residuals(rows, z + 2 * side) == 0)
    return pinned
