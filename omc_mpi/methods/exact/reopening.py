"""When a pilot that was held back by its budget makes way for a new one."""

from omc_mpi.inference.stages import Driver, Setup
from omc_mpi.inference.transforms import ScopedDriver
from omc_mpi.inference.verdicts import NOMINAL_BUDGET, REOPENING_GROWTH
from omc_mpi.methods.exact.sampler import FINAL_STAGE
from omc_mpi.results import findings


class Tenure:
    """Of one pilot, whose stages and choices go through its `driver`."""

    def __init__(self, setup: Setup, driver: Driver, label: str) -> None:
        self.driver = ScopedDriver(driver, prefix=f"{label}.")
        whole = setup.settings.budget or NOMINAL_BUDGET
        self.is_outgrown = whole >= REOPENING_GROWTH * self.driver.remember("budget", whole)

    def is_obsolete(self) -> bool:
        """Whether it need not be gone through again: its budget is outgrown, and nothing later builds on it."""
        has_particles = self.driver.begun(FINAL_STAGE, epsilon=0.0) > 0
        return self.is_outgrown and not has_particles and not self.driver.remember("surprised", False)

    def note_surprise(self) -> None:
        self.driver.remember("surprised", True)

    def pass_over(self) -> None:
        self.driver.report(findings.REOPENED())
        self.driver.pass_over("")
