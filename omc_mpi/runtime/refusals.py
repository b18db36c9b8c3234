"""Flaws that leave a run no posterior to find. The first checks show them, before the budget is spent."""

import contextlib

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference.closing import BudgetSpent
from omc_mpi.inference.serial import SerialDriver
from omc_mpi.inference.stages import Setup
from omc_mpi.model.model import Model
from omc_mpi.numerics.sequences import LEAST_POINTS, make_points
from omc_mpi.results import findings
from omc_mpi.results.checks.remarks import lack_of_noise
from omc_mpi.settings import Settings
from omc_mpi.simulation.checks.differences import Differences
from omc_mpi.simulation.checks.preflight import Preflight

WITHOUT_TOLERANCE = ("auto", "exact", "synthetic")


def require_noise(model: Model, settings: Settings, checks: Preflight) -> None:
    """With a tolerance, that stands in for the noise. With no more statistics than parameters, θ can match them."""
    if checks.noiseless and settings.method in WITHOUT_TOLERANCE and len(model.observed) > model.prior.dim:
        raise InputError(lack_of_noise(model))


def require_a_method(model: Model, settings: Settings, *, spent: int) -> int:
    """Make `auto`'s survey now, if its last resort cannot take so many parameters. Returns the survey's cost."""
    if settings.method != "auto":
        return 0
    from omc_mpi.methods.auto.choice import Suitability  # Late, like the methods themselves.
    from omc_mpi.methods.synthetic.method import MOST_FITTED_PARAMETERS

    dim = model.prior.dim
    if dim <= MOST_FITTED_PARAMETERS:
        return 0
    points = make_points(settings.sequence, model.u_dim, settings.seed, LEAST_POINTS)
    setup = Setup(model, settings.for_method(), points, Differences(model.prior, np.zeros(dim)))
    driver = SerialDriver(setup, remaining=None if settings.budget is None else settings.budget - spent)
    with contextlib.suppress(BudgetSpent):
        method, reason = next(Suitability(setup, driver).ranked_methods())
        if method == "synthetic":
            raise InputError(findings.NO_METHOD(parameters=dim, reason=reason, most=MOST_FITTED_PARAMETERS))
    return driver.spent
