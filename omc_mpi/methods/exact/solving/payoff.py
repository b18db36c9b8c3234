"""The pilot of a run that solves has a least size, which can be most of a budget. This watches whether it pays."""

from collections.abc import Iterator

from omc_mpi.inference.stages import Driver
from omc_mpi.inference.verdicts import NOMINAL_BUDGET, USEFUL_ESS, Verdict, measured_cost
from omc_mpi.results import findings

UNPROVEN_SHARE = 1 / 3  # Of a budget, which solving may spend before it has to pay its way.


class Payoff:
    def __init__(self, driver: Driver, particles: int) -> None:
        self.wanted_ess = min(USEFUL_ESS, particles / 2)
        self.spent = 0
        self.ess = 0.0  # Of all drafts together.
        self._budget = driver.remember("solving-budget", driver.remaining or round(NOMINAL_BUDGET / UNPROVEN_SHARE))

    def before_spending(self, cost: float) -> Iterator[Verdict]:
        overdue = self.spent + cost > UNPROVEN_SHARE * self._budget
        on_course = self.ess * self._budget > self.wanted_ess * self.spent
        if overdue and not on_course:
            finding = findings.UNPROMISING(ess=self.ess, spent=self.spent)
            yield Verdict(finding, lasting=False, cost_per_ess=measured_cost(self.spent, ess=self.ess))
