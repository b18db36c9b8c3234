"""Which points lie in the basin of no known peak: the hill-valley test of Ursem (1999).

It costs four likelihoods where a climb costs dozens, so that many dispersed starts can be tried.
"""

import numpy as np

from omc_mpi.methods.exact.pinning.modes.landscape import Landscape
from omc_mpi.numerics.arrays import Array, row_norm

STEPS_TO_THE_PEAK = np.array([0.0, 0.25, 0.5, 0.75])
LEAST_DIP = 0.5  # In log density.


def beyond_a_valley(landscape: Landscape, points: Array, centres: Array) -> Array:
    """Whether the density dips on the straight way from each point to the nearest of the `centres`."""
    nearest = row_norm(points[:, None] - centres).argmin(axis=1)
    ways = points[:, None] + STEPS_TO_THE_PEAK[:, None] * (centres[nearest] - points)[:, None]
    heights = landscape.heights(np.vstack([*ways, centres]))
    on_the_way, at_centres = np.split(heights, [-len(centres)])
    profiles = np.column_stack([on_the_way.reshape(len(points), -1), at_centres[nearest]])
    return np.asarray((profiles < np.maximum.accumulate(profiles, axis=1) - LEAST_DIP).any(axis=1))
