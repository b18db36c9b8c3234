"""Running the methods in the order that the survey gives, until one gets through its pilot."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from omc_mpi.errors import InputError, NoWeight
from omc_mpi.inference.stages import Choice, Driver, Method, R, Stage, StageResult
from omc_mpi.methods.auto.choice import rank_methods
from omc_mpi.methods.auto.probation import OmcProbation, Probation, SolvingProbation, Unsuited
from omc_mpi.methods.exact.method import Exact
from omc_mpi.methods.omc.method import Omc
from omc_mpi.methods.synthetic.method import Synthetic
from omc_mpi.results import findings
from omc_mpi.results.findings import Finding

CANDIDATES: dict[str, type[Method]] = {"omc": Omc, "exact": Exact, "synthetic": Synthetic}
FATAL = (
    findings.FLAT,
    findings.ROUGH,
    findings.MORE_ROOTS,
    findings.SLOW_TO_ADAPT,
    findings.UNINVERTED,
    findings.COSTLY_TO_SOLVE,
)


@dataclass
class Attempt:
    """The driver as one candidate sees it. Its stages have names of their own, but those of the survey are reused."""

    driver: Driver
    surveyed: dict[str, StageResult] = field(default_factory=dict)
    prefix: str = ""
    first_revision: int = 1
    last: bool = True
    probation: Probation = field(default_factory=Probation)

    @property
    def remaining(self) -> int | None:
        return self.driver.remaining

    def run(self, stage: Stage[R]) -> StageResult[R]:
        if (known := self.surveyed.get(stage.name)) and type(known.plan) is type(stage.plan):
            return known
        self.probation.before(stage)
        result = self.driver.run(replace(stage, name=self.prefix + stage.name))
        if not self.prefix or stage.name == "census":
            self.surveyed[stage.name] = result
        self.probation.after(stage, result)
        return result

    def remember(self, name: str, choice: Choice) -> Choice:
        return self.driver.remember(self.prefix + name, choice)

    def begun(self, name: str) -> int:
        return self.driver.begun(self.prefix + name)

    def report(self, finding: Finding) -> None:
        if finding.kind in FATAL and not self.last:
            raise Unsuited(finding)
        self.driver.report(finding)

    def turn_to(self, method: str) -> None:
        self.driver.turn_to(method)


class Auto(Method):
    revision = 1 + sum(method.revision for method in CANDIDATES.values())  # Raise the 1 if the choice changes.

    def conduct(self, driver: Driver) -> None:
        revisions = driver.remember("revisions", {name: method.revision for name, method in CANDIDATES.items()})
        survey = Attempt(driver)
        ranking, ahead = itertools.tee(rank_methods(self.setup, survey))
        for name, reason in ranking:
            setup, last = replace(self.setup, settings=replace(self.setup.settings, method=name)), name == "synthetic"
            driver.turn_to(name)
            driver.report(findings.CHOSE_METHOD(method=name, reason=reason))
            probation = self._probation(driver, reason, itertools.islice(ahead, 1, None))
            try:
                CANDIDATES[name].check(setup.model, setup.settings)
                return CANDIDATES[name](setup).conduct(
                    Attempt(driver, survey.surveyed, f"{name}.", revisions[name], last, probation)
                )
            except (Unsuited, NoWeight, InputError) as error:
                cause = error.args[0]
                if last or not isinstance(cause, Finding):
                    raise
                without_cure = replace(cause, kind=replace(cause.kind, cure=""))
                driver.report(findings.GAVE_UP(method=name, cause=without_cure))

    def _probation(self, driver: Driver, reason: Finding, rivals: Iterator[tuple[str, Finding]]) -> Probation:
        particles = self.setup.settings.particles
        if reason.kind is findings.SQUARE:
            return OmcProbation(driver, particles, lambda: next(rivals)[1].kind is findings.OWN_DRAWS)
        return SolvingProbation(driver, particles) if reason.kind is findings.SMOOTH_NOISE else Probation()
