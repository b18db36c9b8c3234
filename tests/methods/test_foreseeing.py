"""A climb's start, the nudges that test it and its first slopes are one request."""

import numpy as np

from omc_mpi.methods.exact.pinning.modes.foreseeing import foreseeing
from omc_mpi.methods.exact.pinning.modes.landscape import SLIGHT_STEP
from omc_mpi.methods.exact.pinning.modes.scoring import Ascent, Misfits


def test_the_first_slopes_of_a_climb_are_not_simulated_again():
    requests = []

    def evaluate(points):
        requests.append(len(points))
        return Misfits(-np.square(3 - points).sum(axis=1) / 2, 3 - points, 0 * points)

    start = np.array([0.3, -1.7, 0.9])
    misfits = foreseeing(evaluate, np.vstack([start, start + SLIGHT_STEP * np.eye(3)]))
    ascent = Ascent(misfits, start, misfits(start[None]), first_step=SLIGHT_STEP)
    ascent.step()
    assert requests == [4, 1]
    assert np.abs(ascent.centre - 1.5).sum() < np.abs(start - 1.5).sum()
