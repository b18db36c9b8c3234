"""How a method says that it does not suit the model, while there is still a budget for another."""

import math
from abc import abstractmethod
from collections.abc import Generator, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import TypeVar

from omc_mpi.inference.stages import Driver, Method
from omc_mpi.inference.steering import DrawCount
from omc_mpi.results.findings import Finding

USEFUL_ESS = 400  # About what `synthetic` gives. A method that will reach it is not given up for being slow.
NOMINAL_BUDGET = 200_000  # Stands in for the budget of a run that has none.
LEAST_MEASURED_ESS = 20  # A smaller one says only that a few draws are heavy.

REOPENING_GROWTH = 3  # A budget that has grown so many times may reopen what was decided under the smaller one.

Result = TypeVar("Result")


@dataclass(frozen=True)
class Verdict:
    """A reason to prefer another method."""

    finding: Finding
    _: KW_ONLY
    lasting: bool = True  # Whether it is still worth telling if the method goes on.
    mild: bool = False  # Whether only a method that is sure to be efficient would do better.
    cost_per_ess: float | None = None  # Given if the method is only slow. It is infinite until it has been measured.


def measured_cost(spent: float, *, ess: float) -> float:
    """Of an effective draw."""
    return spent / ess if ess >= LEAST_MEASURED_ESS else math.inf


Judged = Generator[Verdict, None, Result]
"""A step of a method that may give verdicts before its result."""


class Candidate(Method):
    """A method that `auto` can try, and leave."""

    @abstractmethod
    def attempt(self, driver: Driver, draws: DrawCount) -> Iterator[Verdict]:
        """Run stages, and yield each verdict as soon as it is known. The caller decides whether to go on."""

    def conduct(self, driver: Driver) -> None:
        for verdict in self.attempt(driver, DrawCount(self.setup, driver)):
            if verdict.lasting:
                driver.report(verdict.finding)
