"""Which draw each statistic is a function of, and the values of those draws that reproduce the data."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.numerics.rows import Rows

ITERATIONS = 30
CONVERGED = 1e-5  # The share of its least gap so far that a step must leave. Its secant is then the slope at the root.
RETREAT = 4  # The factor by which a step shrinks after the simulator has failed.


@dataclass
class Match(Rows):
    """One row per statistic. One with no draw is solved for if it is `smooth`, and else must equal the data."""

    draw: Array  # The number of its draw on the tape, or -1.
    root: Array  # That draw's value when the statistic equals the data, at some θ.
    slope: Array  # Of the gap to the data, by the draw, at that root.
    step: Array  # A change of the draw that is small, but well above rounding.
    tolerance: Array  # A gap that is mere rounding.
    fixed: Array  # Whether root and slope are the same at every θ.
    discrete: Array
    logged: Array  # Whether the gap is log(statistic / data), which is then linear in the draw.
    smooth: Array
    atom: Array  # Whether it has been seen to equal the data over a range of its draw.
    folded: Array  # Whether it follows its draw near the root but not far from it, and so has further roots.
    unsteered: Array  # Whether plain draws move it.

    @staticmethod
    def blank(tolerance: Array) -> "Match":
        columns = {field.name: np.zeros(len(tolerance), bool) for field in fields(Match)}
        root, slope, step = np.ones((3, len(tolerance)))
        return Match.of(
            columns, draw=np.full(len(tolerance), -1), root=root, slope=slope, step=step, tolerance=tolerance
        )

    def gaps(self, statistics: Array, observed: Array) -> Array:
        return np.where(self.logged, np.log(statistics / observed), statistics - observed)

    def log_slopes(self, slopes: Array, observed: Array) -> Array:
        """The log Jacobian from the draws to the statistics. Counts have none."""
        sizes = np.abs(slopes * np.where(self.logged, observed, 1.0))
        return np.log(np.where(self.discrete, 1.0, sizes)).sum(axis=-1)


@dataclass
class Roots(Rows):
    value: Array  # (n, statistics), like `slope` and `found`.
    slope: Array
    found: Array
    outputs: Array  # (n, …): of the last simulation, which was made at the roots if all were found.
    beyond: Array  # Roots that lie past the `reach`, and so are extrapolated.


def find_roots(
    pins: Match, observed: Array, count: int, simulate: Callable[[Array, Array], tuple[Array, Array]], reach: float
) -> Roots:
    """For `count` points, by the secant rule on all statistics at once. `simulate(rows, values)` gives the statistics
    and all outputs. A statistic that is its draw takes one simulation, and one that is linear in it two or three."""
    value, slope = np.tile(np.clip(pins.root, -reach, reach), (count, 1)), np.tile(pins.slope, (count, 1))
    statistics, outputs = simulate(np.arange(count), value)
    gap, least = pins.gaps(statistics, observed), pins.tolerance / np.where(pins.logged, np.abs(observed), 1.0)
    found, beyond = (np.abs(gap) <= least) & (pins.fixed | pins.discrete), np.zeros(value.shape, bool)
    best, opposite = np.maximum(np.abs(gap), np.abs(slope * pins.step)), np.full(value.shape, np.nan)
    lost, damping = ~np.isfinite(gap), np.ones((count, 1))
    for iteration in range(ITERATIONS):
        step = -gap / slope * damping
        if not iteration:  # Without a step there would be no slope.
            step = np.where((np.abs(step) < pins.step) & ~pins.discrete, pins.step, step)
        # Once a root is bracketed, a step never leaves the bracket.
        step = np.where(
            (step / (opposite - value) < 0) | (step / (opposite - value) >= 1), (opposite - value) / 2, step
        )
        trial = np.clip(value + np.where(pins.discrete, np.rint(step), step), -reach, reach)
        stuck = ~found & ~lost & ~(np.isfinite(step) & (trial != value))
        past = stuck & np.isfinite(step) & (np.abs(value) == reach)
        value[past] += step[past]
        found, beyond, lost = found | past, beyond | past, lost | (stuck & ~past)
        if not len(rows := np.flatnonzero((~found & ~lost).any(axis=1))):
            break
        trial = np.where(found | lost, value, trial)[rows]
        statistics, reached = simulate(rows, np.clip(trial, -reach, reach))
        new, moved = pins.gaps(statistics, observed), (~found & ~lost)[rows]
        worked = (np.isfinite(new) | ~moved).all(axis=1)
        damping[rows] = np.where(worked[:, None], 1.0, damping[rows] / RETREAT)
        rows, trial, new, moved = rows[worked], trial[worked], new[worked], moved[worked]
        outputs[rows] = reached[worked]
        slope[rows] = np.where(moved, (new - gap[rows]) / (trial - value[rows]), slope[rows])
        opposite[rows] = np.where(moved & (new * gap[rows] < 0), value[rows], opposite[rows])
        enough = np.maximum(CONVERGED * np.maximum(best[rows], least), np.abs(slope[rows]) * _grain(trial, reach))
        found[rows] |= moved & (np.abs(new) <= np.where(pins.discrete, least, enough))
        value[rows], gap[rows], best[rows] = (
            trial,
            np.where(moved, new, gap[rows]),
            np.fmin(best[rows], np.maximum(np.abs(new), least)),
        )
    return Roots(value, slope, found & (slope != 0), outputs, beyond)


def _grain(scores: Array, reach: float) -> Array | float:
    """The change that rounding hides, where the draws are a model's own u: near 1, u has few digits left."""
    return np.finfo(float).eps / np.exp(log_normal(np.maximum(scores, 0))) if np.isfinite(reach) else 0.0
