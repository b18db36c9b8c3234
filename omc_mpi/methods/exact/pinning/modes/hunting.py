"""Rare events that no single draw sets off at an end of its range.

They need two things at once, or a narrow range in the middle, or another θ. At a fixed θ any change of the likelihood
gives one away, so the hunt simulates until the likelihood changes.
"""

import numpy as np
from scipy import special

from omc_mpi.methods.exact.pinning.modes.landscape import Landscape, are_level
from omc_mpi.methods.exact.pinning.provoking import random_ends
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream

END_PATTERNS = 24
OTHER_THETAS = 16
FIRST_ORDINARY_DRAWS = 32
GROWTH = 4  # From one batch of them to the next.
MOST_ORDINARY_DRAWS = 3000  # They all but surely meet an event whose chance is 1 in 1000.
HUNTING_SHARE = 0.25  # Of the allowance.


def hunt(landscape: Landscape, stream: Stream, centre: Array, others: Array, columns: Array) -> Array:
    """Points at which these `columns` have an effect, near the `centre` or some `others`. There may be none."""
    here = landscape.log_likelihoods(centre[None])[0]

    def events_among(points: Array, scores: Array, expected: Array | float) -> Array:
        points = np.broadcast_to(points, (len(scores), len(centre))).copy()
        points[:, columns] = scores
        log_likelihoods = landscape.log_likelihoods(points)
        best_first = np.argsort(-log_likelihoods, kind="stable")
        return points[best_first[~are_level(log_likelihoods, expected)[best_first]]]

    events = events_among(centre, random_ends(stream, count=END_PATTERNS, dim=len(columns)), here)
    if not len(events):
        others = others[:: max(len(others) // OTHER_THETAS, 1)][:OTHER_THETAS]
        ends = random_ends(stream, count=3, dim=len(columns))
        expected = np.repeat(landscape.log_likelihoods(others), len(ends))
        events = events_among(np.repeat(others, len(ends), axis=0), np.tile(ends, (len(others), 1)), expected)

    most = min(MOST_ORDINARY_DRAWS, int(HUNTING_SHARE * landscape.allowance / landscape.cost))
    drawn = 0
    while drawn < most and not len(events):
        numbers = np.arange(drawn, min(most, max(FIRST_ORDINARY_DRAWS, GROWTH * drawn)))
        events = events_among(centre, special.ndtri(stream.spread(0 * numbers, len(columns), numbers)), here)
        drawn += len(numbers)
    return events
