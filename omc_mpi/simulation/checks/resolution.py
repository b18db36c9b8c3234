"""Measuring the change in each parameter that is lost in a simulator's rounding.

One parameter at a time climbs a ladder of growing steps. Rounding spoils the slopes of the low rungs and curvature
those of the high ones, so the true slope is where two neighbours agree best. How far the rungs below that stray
from its line is the simulator's noise, whatever its source: single precision, printed digits, a solver's tolerance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array, row_norm

DOUBLE_ROUNDING = 1e-14
"""The relative error of a double-precision simulator that takes a few dozen operations."""
RUNGS = 1e-7 * 6.854 ** np.arange(9)
"""In bending lengths. The ratio is far from any simple fraction, so that rounded slopes rarely agree by chance."""
SCREEN = [0, 1, 6]
"""The rungs that show whether a simulator has double precision."""
FIRST_COARSE = 3
CLOSE = 2e-5
ROUGHLY = 0.1
"""Relative differences between two slopes."""
SMALL_COUNT = 100
"""Counts below this are steps, not a rounded line: they keep their zero slope, and omc says so."""
MOST_DECADES = 6
NOISE_MARGIN = 4.0
"""A one-sided difference is best with a step of 2 sqrt(noise × length)."""

Simulate = Callable[[Array], Array]
"""The statistics at each row of θ, for one u."""


@dataclass(frozen=True)
class Ladder:
    steps: Array
    """`(rungs, Dθ)`."""
    changes: Array
    """`(rungs, Dθ, Dy)`: what each step did to the statistics; NaN where the simulator failed."""
    counts: Array
    """Which statistics are small whole numbers."""

    @property
    def slopes(self) -> Array:
        return self.changes / self.steps[:, :, None]


def is_double_precision(model: Model, simulate: Simulate, theta: Array, statistics: Array) -> bool:
    """Whether the smallest steps already give every slope, at three simulations a parameter."""
    with np.errstate(all="ignore"):
        ladder = _climb(model, simulate, theta, statistics, RUNGS[SCREEN], np.arange(len(theta)))
        first, second, far = ladder.slopes
        # The slope of a statistic that hardly depends on a parameter need not be known well.
        slack = 1e-3 * np.abs(ladder.changes[-1]).max(axis=0) / np.abs(ladder.steps[-1, :, None])
        if len(statistics) > len(theta):
            slack = np.maximum(slack, 0.1 * np.abs(far / model.scale).max(axis=1, keepdims=True) * model.scale)
        size = np.abs(second) + slack
        steady = (np.abs(first - second) <= CLOSE * size) & (np.abs(far - second) <= ROUGHLY * size)
    return bool(steady.all() and second.any(axis=1).all())


def measure_resolution(model: Model, simulate: Simulate, theta: Array, statistics: Array, which: Array) -> Array:
    """For these parameters; NaN where no slope shows at this point, as on a flat stretch or among integers."""
    with np.errstate(all="ignore"):
        ladder = _climb(model, simulate, theta, statistics, RUNGS, which)
        slope, noise = _slope_and_noise(ladder)
        unit = model.scale
        if len(statistics) <= len(theta):  # Then each statistic is needed for a root, however small it is.
            unit = np.abs(slope * ladder.steps[-1, :, None]).max(axis=0)
            unit[unit == 0] = np.inf
        resolution = NOISE_MARGIN * row_norm(noise / unit) / row_norm(slope / unit)
    return np.minimum(resolution, ROUGHLY * model.prior.scale[which])


def towards_the_data(model: Model, simulate: Simulate, theta: Array, statistics: Array) -> tuple[Array, Array]:
    """A nearer θ and its statistics, if the data lie decades closer to a bound than a vague prior's draws do."""
    prior = model.prior
    bounds = np.where(theta - prior.lower <= prior.upper - theta, prior.lower, prior.upper)
    for parameter in np.flatnonzero(np.isfinite(bounds)):
        trial = theta.copy()
        distance = misfit(model, statistics)
        for _ in range(MOST_DECADES):
            trial[parameter] += 0.9 * (bounds[parameter] - trial[parameter])
            values = simulate(trial[None])[0]
            before = distance
            distance = misfit(model, values)
            if distance >= before:
                break
            if distance < 0.9 * before:
                theta = trial.copy()
                statistics = values
    return theta, statistics


def misfit(model: Model, statistics: Array) -> float:
    return float(row_norm((statistics - model.observed) / model.scale))


def _climb(model: Model, simulate: Simulate, theta: Array, statistics: Array, rungs: Array, which: Array) -> Ladder:
    prior = model.prior
    length = prior.bending_length(theta)
    # A parameter far from zero has fewer digits to spare, which the lowest rungs must allow for.
    least = 1e3 * np.spacing(np.abs(theta)) * (1 + np.arange(len(rungs)))[:, None]
    moved = theta + prior.inwards(theta) * np.maximum(rungs[:, None] * length, least)
    points = np.where(np.eye(len(theta), dtype=bool)[which], moved[:, None], theta)
    values = simulate(points.reshape(-1, len(theta))).reshape(len(rungs), len(which), len(statistics))
    changes = values - statistics
    changes[np.abs(changes) <= 8 * np.spacing(np.abs(statistics))] = 0.0
    whole = (np.nan_to_num(values) % 1 == 0).all(axis=(0, 1))
    return Ladder((moved - theta)[:, which], changes, whole & (np.abs(model.observed) < SMALL_COUNT))


def _slope_and_noise(ladder: Ladder) -> tuple[Array, Array]:
    """Each `(Dθ, Dy)`, and zero where no slope shows."""
    slopes = ladder.slopes
    gaps = np.nan_to_num(np.abs(np.diff(slopes, axis=0) / slopes[1:]), nan=np.inf, posinf=np.inf)
    # Between two of its small jumps a solver looks perfectly smooth, so the high rungs have the first say.
    standing = gaps.copy()
    standing[:FIRST_COARSE] = np.maximum(gaps[:FIRST_COARSE], ROUGHLY)
    best = standing.argmin(axis=0)[None]
    gap = np.take_along_axis(gaps, best, 0)[0]
    slope = np.take_along_axis(slopes, best + 1, 0)[0]
    strays = np.abs(ladder.changes - slope * ladder.steps[:, :, None])
    noise = np.where(np.arange(len(slopes))[:, None, None] <= best, np.nan_to_num(strays), 0.0).max(axis=0)
    # Without noise the lowest slopes lie on a line, and what strays is curvature.
    drift = np.diff(slopes[:3], axis=0) / np.diff(ladder.steps[:3], axis=0)[:, :, None]
    smooth = np.abs((drift[0] - drift[1]) * ladder.steps[1, :, None] / slope) <= CLOSE / 10
    noise[smooth & (np.abs(slopes[0] / slope - 1) <= 3 * gap + ROUGHLY)] = 0.0
    shows = (gap <= ROUGHLY) & ~ladder.counts
    return np.where(shows, slope, 0.0), np.where(shows, noise, 0.0)
