"""Running a part of a method on a transformed model, or under stage names of its own."""

from dataclasses import KW_ONLY, dataclass, replace

from omc_mpi.inference.stages import Choice, Driver, R, Setup, Stage, StageResult, Transform
from omc_mpi.results.findings import Finding
from omc_mpi.simulation.tracing.tape import Tape
from omc_mpi.simulation.tracing.trace import Layout
from omc_mpi.simulation.tracing.tracer import Tracer


@dataclass(frozen=True)
class Traced(Transform):
    """Makes simulations take `Controls` and give `Traces`."""

    layout: Layout
    tape: type[Tape] = Tape

    def apply(self, setup: Setup) -> Setup:
        return replace(setup, tracer=Tracer(self.layout, self.tape))


@dataclass(frozen=True)
class Composed(Transform):
    first: Transform
    second: Transform

    def apply(self, setup: Setup) -> Setup:
        return self.second.apply(self.first.apply(setup))


@dataclass(frozen=True)
class ScopedDriver:
    """A driver whose stages all have one transform, or whose stages and choices all have one prefix."""

    driver: Driver
    _: KW_ONLY
    transform: Transform | None = None
    prefix: str = ""

    @property
    def remaining(self) -> int | None:
        return self.driver.remaining

    def run(self, stage: Stage[R]) -> StageResult[R]:
        transform = self.transform or stage.transform
        if self.transform and stage.transform:
            transform = Composed(self.transform, stage.transform)
        return self.driver.run(replace(stage, name=self.prefix + stage.name, transform=transform))

    def remember(self, name: str, choice: Choice) -> Choice:
        return self.driver.remember(self.prefix + name, choice)

    def begun(self, name: str, *, epsilon: float | None = None) -> int:
        return self.driver.begun(self.prefix + name, epsilon=epsilon)

    def pass_over(self, prefix: str) -> None:
        self.driver.pass_over(self.prefix + prefix)

    def turn_to(self, method: str) -> None:
        self.driver.turn_to(method)

    def report(self, finding: Finding) -> None:
        self.driver.report(finding)


def transformed(setup: Setup, driver: Driver, transform: Transform) -> tuple[Setup, Driver]:
    """Both as the rest of the method should see them."""
    return transform.apply(setup), ScopedDriver(driver, transform=transform)
