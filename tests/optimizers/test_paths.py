"""Newton steps in the logs of positive parameters."""

import numpy as np
import pytest
from scipy.special import ndtri

from omc_mpi import Model
from omc_mpi.inference.serial import SerialDriver
from omc_mpi.inference.stages import Setup, Stage
from omc_mpi.inference.starts import Starts
from omc_mpi.methods.omc.probes import RootSearches
from omc_mpi.numerics.sequences import make_points
from omc_mpi.optimizers.base import Goal
from omc_mpi.priors import LogNormal
from omc_mpi.settings import Settings
from omc_mpi.simulation.checks.differences import Differences

MIXING = np.array([[1, 1], [1, -0.5]])
SEARCHES = 64


def search_both_ways(curve):
    priors = dict.fromkeys("ab", LogNormal(median=1, log_sd=1.5))
    model = Model(lambda theta, u: curve(theta) @ MIXING + 0.1 * ndtri(u), priors, [3, 0.5], 2, vectorized=True)
    setup = Setup(model, Settings(), make_points("sobol", 2, 0, SEARCHES), Differences(model.prior, np.zeros(2)))
    plans = (
        RootSearches("probe", Starts.spread(1, 2, 2), 1, 0, Goal(0.0, bending=bending)) for bending in (False, True)
    )
    return (SerialDriver(setup).run(Stage("probe", plan, SEARCHES)) for plan in plans)


def test_a_simulator_that_is_linear_in_the_logs_has_no_long_searches():
    straight, bent = search_both_ways(np.log)
    assert bent.rows.theta == pytest.approx(straight.rows.theta, rel=1e-6)
    assert bent.rows.log_volume == pytest.approx(straight.rows.log_volume, abs=1e-3)
    assert bent.simulations.max() < straight.simulations.max() / 2


def test_a_linear_simulator_keeps_its_straight_steps():
    straight, bent = search_both_ways(lambda theta: theta)
    assert bent.rows.theta == pytest.approx(straight.rows.theta, rel=1e-9)
    np.testing.assert_array_equal(bent.simulations, straight.simulations)
