"""Saying that a budget is too small as soon as that is known, while a user can still stop the run and raise it."""

import math

from omc_mpi.inference.stages import Driver
from omc_mpi.inference.verdicts import NOMINAL_BUDGET, REOPENING_GROWTH, USEFUL_ESS
from omc_mpi.results import findings
from omc_mpi.results.checks.diagnostics import LEAST_ESS
from omc_mpi.settings import Settings

BUDGET_STEP = 100  # The forecast is rounded up to this.


def tell_if_short(settings: Settings, driver: Driver, *, cost_per_ess: float) -> None:
    """The cost is that of the final round, or a bound below it. A larger budget would also pay for a larger pilot."""
    if settings.budget is None or driver.remaining is None:
        return
    ess = max(driver.remaining, 0) / cost_per_ess
    if ess < min(LEAST_ESS, settings.particles):
        wanted = min(USEFUL_ESS, settings.particles)
        enough = BUDGET_STEP * math.ceil((settings.budget + (wanted - ess) * cost_per_ess) / BUDGET_STEP)
        driver.report(findings.BUDGET_FALLS_SHORT(ess=ess, wanted=wanted, budget=enough))


def budget_to_start_again(settings: Settings, *, further_cost: float = 0.0) -> int:
    """One that reopens the pilot, and pays for so many simulations more."""
    budget = settings.budget or NOMINAL_BUDGET
    return BUDGET_STEP * math.ceil(max(REOPENING_GROWTH * budget, budget + further_cost) / BUDGET_STEP)
