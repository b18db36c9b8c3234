"""The values of the pinned draws that reproduce the data. A root that is missed is posterior mass that is lost."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.exact.pinning.match import Match
from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.numerics.rows import Rows

ITERATIONS = 60
CONVERGED = 1e-5  # The share of its least gap so far that a step must leave. Its secant is then the slope at the root.
RETREAT = 4  # The factor by which a step shrinks after the simulator has failed.
STRIDE, MOST_STRIDES = 8, 8  # On a flat: the factor by which steps grow, and how often.
SHIFTS = (2, -2, 8, -8)  # Of further starts, in spreads of a draw.

Simulate = Callable[[Array, Array], tuple[Array, Array]]
"""From rows and the values of their pinned draws, to the statistics and all outputs."""


@dataclass
class Roots(Rows):
    value: Array  # (n, statistics), like `slope` and `found`.
    slope: Array
    found: Array
    outputs: Array  # (n, …): of the last simulation, which was made at the roots if all were found.
    beyond: Array  # Roots that lie past the `reach`, and so are extrapolated.
    unfinished: Array  # Searches that were still under way, so that nothing is known of their roots.


@dataclass
class _Flats:
    """Where a statistic ignores its draw, as beyond a clip."""

    gap: Array  # (n, statistics): on the last flat that a search met.
    strides: Array

    def note(self, rows: Array, gaps: Array, flat: Array) -> Array:
        """Which of the searches that are on a flat may stride on."""
        self.gap[rows] = np.where(flat, gaps, self.gap[rows])
        self.strides[rows] += flat
        return flat & (self.strides[rows] <= MOST_STRIDES)


def find_roots(pins: Match, observed: Array, count: int, simulate: Simulate, reach: float) -> Roots:
    """For `count` points, by the secant rule on all statistics at once. A statistic that is its draw takes one
    simulation, and one that is linear in it two or three."""
    (value, statistics, outputs), slope = _start(pins, count, simulate, reach), np.tile(pins.slope, (count, 1))
    gap, least = pins.gaps(statistics, observed), pins.tolerance / np.where(pins.logged, np.abs(observed), 1.0)
    found, beyond = (np.abs(gap) <= least) & (pins.fixed | pins.discrete), np.zeros(value.shape, bool)
    best, opposite = np.maximum(np.abs(gap), np.abs(slope * pins.step)), np.full(value.shape, np.nan)
    lost, damping = ~np.isfinite(gap), np.ones((count, 1))
    flats = _Flats(np.full(value.shape, np.nan), np.zeros(value.shape, int))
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
        secant, crossed = (new - gap[rows]) / (trial - value[rows]), moved & (new * gap[rows] < 0)
        striding = flats.note(rows, new, moved & (secant == 0) & (np.abs(new) > least)) & np.isnan(opposite[rows])
        # A point on a known flat only narrows the bracket, which a slope of 0 then halves.
        fallen = crossed & (new == flats.gap[rows])
        slope[rows] = np.select([striding, fallen, moved], [slope[rows] / STRIDE, 0.0, secant], slope[rows])
        opposite[rows] = np.select([fallen, crossed], [trial, value[rows]], opposite[rows])
        trial, new = np.where(fallen, value[rows], trial), np.where(fallen, gap[rows], new)
        enough = np.maximum(CONVERGED * np.maximum(best[rows], least), np.abs(slope[rows]) * _grain(trial, reach))
        found[rows] |= moved & (np.abs(new) <= np.where(pins.discrete, least, enough))
        value[rows], gap[rows], best[rows] = (
            trial,
            np.where(moved, new, gap[rows]),
            np.fmin(best[rows], np.maximum(np.abs(new), least)),
        )
    return Roots(value, slope, found & (slope != 0), outputs, beyond, ~found & ~lost)


def _start(pins: Match, count: int, simulate: Simulate, reach: float) -> tuple[Array, Array, Array]:
    """At the known roots; or to one side, if the simulator fails there, as on the log of a negative number."""
    value = np.tile(np.clip(pins.root, -reach, reach), (count, 1))
    statistics, outputs = simulate(np.arange(count), value)
    upwards = np.where(pins.fixed | pins.discrete, 0.0, np.copysign(pins.spread, pins.slope))
    for shift in SHIFTS if upwards.any() else ():
        if len(rows := np.flatnonzero(np.isnan(statistics).all(axis=1))):
            value[rows] = np.clip(pins.root + shift * upwards, -reach, reach)
            statistics[rows], outputs[rows] = simulate(rows, value[rows])
    return value, statistics, outputs


def _grain(scores: Array, reach: float) -> Array | float:
    """The change that rounding hides, where the draws are a model's own u: near 1, u has few digits left."""
    return np.finfo(float).eps / np.exp(log_normal(np.maximum(scores, 0))) if np.isfinite(reach) else 0.0
