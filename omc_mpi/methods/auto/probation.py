"""What a candidate must show in its pilot, or else leave the rest of the budget to the next."""

from collections.abc import Callable
from dataclasses import dataclass

from omc_mpi.inference.stages import Driver, Stage, StageResult
from omc_mpi.methods.exact.method import USEFUL_ESS
from omc_mpi.methods.exact.pinning.sampler import NOMINAL_BUDGET
from omc_mpi.results import findings
from omc_mpi.results.checks.diagnostics import diagnose
from omc_mpi.results.ensemble import Ensemble, Particles

FATAL_IN_A_PILOT = (findings.SINGULAR, findings.STALLED, findings.EXHAUSTED, findings.LOW_EFFICIENCY)
FAIR_EFFICIENCY = 1 / 3  # Below this ESS per particle, omc stays only if nothing is likely to do better.
POOR_SHARE = 0.1  # Of the particles: an ESS that is poor, unless it is useful in itself.
TRIAL_SHARE = 1 / 3  # Of a budget, which solving may spend before it has to pay its way.


class Unsuited(Exception):
    """Its argument is the finding that says why."""


class Probation:
    """Either call may raise `Unsuited`."""

    def before(self, stage: Stage) -> None:
        pass

    def after(self, stage: Stage, result: StageResult) -> None:
        pass


@dataclass
class OmcProbation(Probation):
    """Its weights are uneven where the prior is narrow beside the noise."""

    driver: Driver
    particles: int
    can_pin: Callable[[], bool]  # It costs simulations to find out.

    def after(self, stage: Stage, result: StageResult) -> None:
        if stage.name != "pilot":
            return
        pilot = Ensemble(Particles.of(result.rows), result.plan.goal.enough)
        for finding in diagnose(pilot, "omc", pareto_k=0.0, surplus=0):
            if finding.kind in FATAL_IN_A_PILOT:
                raise Unsuited(finding)
        if (efficiency := pilot.ess / pilot.size) < FAIR_EFFICIENCY:
            remaining = self.driver.remaining
            paid = self.particles if remaining is None else min(self.particles, remaining * pilot.size / result.spent)
            poor = bool(efficiency * paid < min(USEFUL_ESS, POOR_SHARE * self.particles))
            if self.driver.remember("omc-poor", poor) or self.can_pin():
                raise Unsuited(findings.UNEVEN_PILOT(ess=pilot.ess, size=pilot.size))


class SolvingProbation(Probation):
    """The pilot of `exact` has a least size, which can be most of a budget when it must solve."""

    def __init__(self, driver: Driver, particles: int) -> None:
        self._budget = driver.remember("solving-budget", driver.remaining or round(NOMINAL_BUDGET / TRIAL_SHARE))
        self._wanted, self._spent, self._ess = min(USEFUL_ESS, particles / 2), 0, 0.0

    def before(self, stage: Stage) -> None:
        final = stage.epsilon is not None and not stage.draft
        overdue = self._spent + stage.size * stage.typical_cost > TRIAL_SHARE * self._budget
        if overdue and not final and self._ess * self._budget <= self._wanted * self._spent:
            raise Unsuited(findings.UNPROMISING(ess=self._ess, spent=self._spent))

    def after(self, stage: Stage, result: StageResult) -> None:
        self._spent += result.spent
        if stage.epsilon is not None:
            self._ess += Ensemble(Particles.of(result.rows), stage.epsilon).ess
