"""Running the methods in the order that the survey gives, until one gets through its pilot."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

from omc_mpi.errors import InputError, NoWeight
from omc_mpi.inference.stages import Choice, Driver, Method, R, Stage, StageResult
from omc_mpi.methods.auto.choice import rank_methods
from omc_mpi.methods.exact.method import USEFUL_ESS, Exact
from omc_mpi.methods.omc.method import Omc
from omc_mpi.methods.synthetic.method import Synthetic
from omc_mpi.results import findings
from omc_mpi.results.diagnostics import diagnose
from omc_mpi.results.ensemble import Ensemble, Particles
from omc_mpi.results.findings import Finding

CANDIDATES: dict[str, type[Method]] = {"omc": Omc, "exact": Exact, "synthetic": Synthetic}
FATAL = (findings.FLAT, findings.ROUGH, findings.MORE_ROOTS, findings.SLOW_TO_ADAPT, findings.COSTLY_TO_SOLVE)
FATAL_IN_A_PILOT = (findings.SINGULAR, findings.STALLED, findings.EXHAUSTED, findings.LOW_EFFICIENCY)
FAIR_EFFICIENCY = 1 / 3  # Below this ESS per particle, omc stays only if nothing is likely to do better.


class Unsuited(Exception):
    """Its argument is the finding that says why."""


@dataclass
class Attempt:
    """The driver as one candidate sees it. Its stages have names of their own, but those of the survey are reused."""

    driver: Driver
    surveyed: dict[str, StageResult] = field(default_factory=dict)
    prefix: str = ""
    first_revision: int = 1
    last: bool = True
    judge_pilot: Callable[[StageResult], None] = lambda result: None

    @property
    def remaining(self) -> int | None:
        return self.driver.remaining

    def run(self, stage: Stage[R]) -> StageResult[R]:
        if (known := self.surveyed.get(stage.name)) and type(known.plan) is type(stage.plan):
            return known
        result = self.driver.run(replace(stage, name=self.prefix + stage.name))
        if not self.prefix or stage.name == "census":
            self.surveyed[stage.name] = result
        if self.prefix + stage.name == "omc.pilot":
            self.judge_pilot(result)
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
        judge_pilot = partial(self._judge_pilot, driver, itertools.islice(ahead, 1, None))
        for name, reason in ranking:
            setup, last = replace(self.setup, settings=replace(self.setup.settings, method=name)), name == "synthetic"
            driver.turn_to(name)
            driver.report(findings.CHOSE_METHOD(method=name, reason=reason))
            try:
                CANDIDATES[name].check(setup.model, setup.settings)
                return CANDIDATES[name](setup).conduct(
                    Attempt(driver, survey.surveyed, f"{name}.", revisions[name], last, judge_pilot)
                )
            except (Unsuited, NoWeight, InputError) as error:
                cause = error.args[0]
                if last or not isinstance(cause, Finding):
                    raise
                without_cure = replace(cause, kind=replace(cause.kind, cure=""))
                driver.report(findings.GAVE_UP(method=name, cause=without_cure))

    def _judge_pilot(self, driver: Driver, rivals: Iterator[tuple[str, Finding]], result: StageResult) -> None:
        """Of omc, whose weights are uneven where the prior is narrow beside the noise."""
        pilot = Ensemble(Particles.of(result.rows), result.plan.goal.enough)
        for finding in diagnose(pilot, "omc", pareto_k=0.0, surplus=0):
            if finding.kind in FATAL_IN_A_PILOT:
                raise Unsuited(finding)
        if (efficiency := pilot.ess / pilot.size) < FAIR_EFFICIENCY:
            particles, remaining = self.setup.settings.particles, driver.remaining
            affordable = particles if remaining is None else min(particles, remaining * pilot.size / result.spent)
            poor = driver.remember("omc-poor", bool(efficiency * affordable < min(USEFUL_ESS, particles / 10)))
            if poor or next(rivals)[1].kind is findings.OWN_DRAWS:
                raise Unsuited(findings.UNEVEN_PILOT(ess=pilot.ess, size=pilot.size))
