"""Scores in which the likelihood is a step function. A state is a range of such a score with one likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from omc_mpi.methods.exact.pinning.modes.landscape import REST, are_level
from omc_mpi.methods.exact.scores import theta_at
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.weights import weighted_quantiles

SCORE_GRID = np.linspace(-5, 5, 200)
REACHES = np.geomspace(2e-4, 10, 31)  # From a score to the edge of its state, which five bisections choose among.
MIDDLE_LEVELS = special.ndtr(np.array([-1.0, 0.0, 1.0]))

LogLikelihoods = Callable[[Array], Array]


class State(NamedTuple):
    centre: float
    spread: float
    log_chance: float


def with_idle_scores_at_rest(log_likelihoods: LogLikelihoods, start: Array, here: float, columns: Array) -> Array:
    """Those of the `columns` that make no difference there. They are tried all at once, and then by halves."""
    if not len(columns):
        return start
    rested = start.copy()
    rested[columns] = REST
    if are_level(log_likelihoods(rested[None])[0], here):
        return rested
    if len(columns) > 1:
        for half in np.array_split(columns, 2):
            start = with_idle_scores_at_rest(log_likelihoods, start, here, half)
    return start


def amid_their_values(prior: Prior, start: Array, columns: Array) -> Array:
    """Each of these discrete parameters gets the median of the scores that give the same value."""
    start = start.copy()
    for column in columns:
        points = np.tile(start, (len(SCORE_GRID) + 1, 1))
        points[1:, column] = SCORE_GRID
        theta = theta_at(prior, points)
        same = (theta == theta[0]).all(axis=1)
        scores = points[same, column]
        start[column] = weighted_quantiles(scores[:, None], special.softmax(-(scores**2) / 2), np.array([0.5])).item()
    return start


def state_at(log_likelihoods: LogLikelihoods, point: Array, here: float, column: int) -> State:
    """The prior's law of this score, within the state that the point has."""
    ends = [_edge(log_likelihoods, point, here, column, direction=direction) for direction in (-1, 1)]
    side = -1.0 if point[column] > 0 else 1.0  # Only the lower tail keeps its digits.
    low, high = np.sort(special.ndtr(side * np.array(ends)))
    below, centre, above = special.ndtri(low + (high - low) * MIDDLE_LEVELS)
    return State(side * centre, spread=(above - below) / 2, log_chance=np.log(high - low))


def _edge(log_likelihoods: LogLikelihoods, point: Array, here: float, column: int, *, direction: int) -> float:
    within = 0
    beyond = len(REACHES)
    moved = point.copy()
    while beyond - within > 1:
        middle = (within + beyond) // 2
        moved[column] = point[column] + direction * REACHES[middle]
        if are_level(log_likelihoods(moved[None])[0], here):
            within = middle
        else:
            beyond = middle
    return point[column] + direction * REACHES[within]
