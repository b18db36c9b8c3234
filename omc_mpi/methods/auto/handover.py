"""Leaving a method that gives a verdict against itself, and coming back if it was only slow and the next is slower."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from omc_mpi.errors import InputError, NoWeight
from omc_mpi.inference.stages import Driver, R, Setup, Stage, StageResult
from omc_mpi.inference.transforms import ScopedDriver
from omc_mpi.inference.verdicts import Candidate, Verdict
from omc_mpi.methods.auto.choice import Suitability
from omc_mpi.results import findings
from omc_mpi.results.ensemble import Ensemble, Particles
from omc_mpi.results.findings import Finding

PROVING_SHARE = 0.2  # Of what is left. Once the successor has spent it, its next round is judged.
CLEAR_LEAD = 2.0  # In forecast ESS. The successor's first rounds are its least efficient.
LEAST_FORECAST = 50  # For less, the successor keeps its chance to improve.


class Overtaken(Exception):
    """The method that was left would do better with the rest of the budget."""


class Attempt:
    """A method that is run from one objection to the next."""

    def __init__(self, candidate: Candidate, driver: Driver, suitability: Suitability) -> None:
        self.name = candidate.setup.settings.method
        self._driver = driver
        self._suitability = suitability
        self._warnings: list[Finding] = []
        self._is_left = False
        self._verdicts = self._run(candidate)

    def first_objection(self) -> Verdict | None:
        """`None` if it has given the posterior."""
        return self._next_objection(lambda verdict: not verdict.mild or self._suitability.can_pin())

    def go_on(self) -> Verdict | None:
        """However slow it is. Turning to another method has dropped its warnings."""
        self._driver.turn_to(self.name)
        for finding in self._warnings:
            self._driver.report(finding)
        return self._next_objection(lambda verdict: verdict.cost_per_ess is None)

    def _next_objection(self, counts: Callable[[Verdict], bool]) -> Verdict | None:
        self._is_left = False
        try:
            objection = next(filter(counts, self._verdicts), None)
        except (NoWeight, InputError) as refusal:
            if not isinstance(refusal.args[0], Finding):
                raise
            objection = Verdict(refusal.args[0])
        self._is_left = True
        return objection

    def _run(self, candidate: Candidate) -> Iterator[Verdict]:
        candidate.check(candidate.setup.model, candidate.setup.settings)
        yield from candidate.attempt(_Overheard(self._driver, self._hear), self._suitability.draws)

    def _hear(self, finding: Finding) -> None:
        """A method that is left still tells its doubts when it is closed, which are no longer the run's."""
        if not self._is_left:
            self._driver.report(finding)
            if finding.kind.cure:
                self._warnings.append(finding)


class Race:
    """The successor's measured ESS against that of the slow method, compared once."""

    def __init__(self, setup: Setup, driver: Driver, *, cost_per_ess: float) -> None:
        self._setup = setup
        self._driver = driver
        self._cost_per_ess = cost_per_ess
        self._is_over = driver.remaining is None
        self._start = self._spent
        self._name = f"race-from-{self._start}"  # A pilot that is reopened starts another.
        self._given = driver.remember(f"{self._name}-given", driver.remaining or 0)

    @property
    def watched(self) -> Driver:
        """The successor's driver, which raises `Overtaken` after a round that loses."""
        return _Watched(self._driver, self._judge)

    @property
    def _spent(self) -> int:
        return (self._setup.settings.budget or 0) - (self._driver.remaining or 0)

    def _judge(self, ess: float) -> None:
        spent = self._spent - self._start
        if self._is_over or spent <= PROVING_SHARE * self._given:
            return
        self._is_over = True
        own = ess * self._given / spent
        other = min((self._given - spent) / self._cost_per_ess, self._setup.settings.particles)
        if self._driver.remember(f"{self._name}-lost", bool(other > max(CLEAR_LEAD * own, LEAST_FORECAST))):
            raise Overtaken(findings.SLOWER_STILL(ess=own, other=other))


@dataclass(frozen=True)
class _Overheard(ScopedDriver):
    hear: Callable[[Finding], None]

    def report(self, finding: Finding) -> None:
        self.hear(finding)


@dataclass(frozen=True)
class _Watched(ScopedDriver):
    judge: Callable[[float], None]

    def run(self, stage: Stage[R]) -> StageResult[R]:
        result = super().run(stage)
        if stage.epsilon is not None:
            self.judge(Ensemble(Particles.of(result.rows), stage.epsilon).ess)
        return result
