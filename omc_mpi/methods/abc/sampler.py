"""The rounds that all four samplers share: each draws until its particles are within the next, smaller ε."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.errors import RunError
from omc_mpi.inference import tolerance
from omc_mpi.inference.closing import BudgetSpent
from omc_mpi.inference.mixture import Normals
from omc_mpi.inference.scaling import rescale
from omc_mpi.inference.stages import Driver, Method, Setup, Stage
from omc_mpi.methods.abc import schedule
from omc_mpi.methods.abc.attempts import AbcRound, Attempts
from omc_mpi.methods.abc.judging import Reached, judge, judge_from_reserve
from omc_mpi.methods.abc.proposals import Parents
from omc_mpi.methods.abc.schedule import Population
from omc_mpi.results import findings
from omc_mpi.results.checks.bias import MOST_STATISTICS

LEAST_SCOUTS = 8
MISSES_TO_GIVE_UP = 64_000  # A round is given up if its first particles miss at least so often without one hit.
# The draws for the first automatic ε. They take a tenth of a budget at most.
MOST_FIRST_DRAWS = 200
LEAST_FIRST_DRAWS = 20
BUDGET_PER_FIRST_DRAW = 10
# A proposal that is fitted to fewer effective particles than both of these may have lost a mode or a tail.
THIN_ESS = 30
THIN_SHARE = 0.25


class AbcSampler(Method):
    revision = 2
    default_cap = 100_000
    own_proposal = False

    def fit(self, population: Population) -> Parents | Normals | None:
        """The next round's proposal; `None` to keep the first, so that no particle starts again."""
        return None

    def conduct(self, driver: Driver) -> None:
        setup, driver = rescale(self.setup, driver)
        plan = AbcRound(
            "round1",
            epsilon=0.0,
            cap=setup.settings.max_simulations or self.default_cap,
            own_proposal=self.own_proposal,
            keeps_residuals=driver.remember("keeps-residuals", len(setup.model.observed) <= MOST_STATISTICS),
        )
        _AbcRounds(self, setup, driver, plan).run()


@dataclass
class _AbcRounds:
    """What passes from one round to the next."""

    sampler: AbcSampler
    setup: Setup
    driver: Driver
    plan: AbcRound
    carried: Attempts | None = None
    before: Population | None = None
    reached: Reached | None = None  # By the last round, if ε is automatic.
    settled: bool = True  # Whether a smaller ε would change little, or was not asked for.

    def run(self) -> None:
        epsilon: float | None = self._first_epsilon()
        for number in itertools.count(1):
            if epsilon is None:
                return
            self.plan = replace(self.plan, epsilon=epsilon)
            rows = self._round_or_warn(f"round{number}-{epsilon!r}")
            population = Population.of(rows)
            epsilon = self._next_epsilon(number, rows, population)
            if epsilon is not None:
                self._hand_on(number, rows, population)

    def _first_epsilon(self) -> float:
        if self.setup.settings.epsilon:
            return self.setup.settings.epsilon[0]
        self.settled = False
        self.reached = self._survey()
        return self.reached.epsilon

    def _survey(self) -> Reached:
        """One simulation each at a few draws."""
        size = min(MOST_FIRST_DRAWS, max(self.setup.settings.particles, LEAST_FIRST_DRAWS))
        if self.driver.remaining:
            size = min(size, max(self.driver.remaining // BUDGET_PER_FIRST_DRAW, 2))
        size = self.driver.remember("survey", size)
        rows = self.driver.run(Stage("survey", replace(self.plan, stream="survey", cap=1), size, typical_cost=1)).rows
        distances = rows.distance[np.isfinite(rows.distance)]
        if not len(distances):
            raise RunError(findings.NO_FIRST_EPSILON(size=size))
        return Reached.of(rows, tolerance.halving(distances) or float(distances.max()) or 1.0)

    def _round_or_warn(self, name: str) -> Attempts:
        try:
            return self._round(name)
        except Exception as ending:  # The driver leaves a stage by an exception when the budget or the time ends.
            if not (self.settled or self.plan.keeps_residuals or isinstance(ending, RunError)):
                self.driver.report(findings.CUT_SHORT())
            if self.reached and isinstance(ending, BudgetSpent):
                judge_from_reserve(self.driver, self.setup, self.reached, final=self.settled)
            raise

    def _round(self, name: str) -> Attempts:
        """The first few particles go ahead, to learn what the round costs and whether ε can be reached at all."""
        plan = self.plan
        particles = self.setup.settings.particles
        count = self.driver.remember("scouts", min(particles, max(LEAST_SCOUTS, MISSES_TO_GIVE_UP // plan.cap)))
        stage = Stage(name, plan, particles, self.carried, epsilon=plan.epsilon, typical_cost=plan.cap)
        ahead = None if self.carried is None else self.carried[:count]
        scouts = self.driver.run(replace(stage, name=f"scouting-{name}", size=count, carried=ahead, draft=True))
        if count < particles and not (scouts.rows.log_weight > -np.inf).any():
            least, median = np.quantile(scouts.rows.distance, [0, 0.5], method="lower")
            raise RunError(
                findings.OUT_OF_REACH(epsilon=plan.epsilon, count=count, cap=plan.cap, least=least, median=median)
            )
        spent_before = 0 if ahead is None else ahead.simulations.sum()
        cost = math.ceil((scouts.rows.simulations.sum() - spent_before) / count)
        plan = replace(scouts.plan, scouts=scouts.rows)
        return self.driver.run(replace(stage, plan=plan, typical_cost=cost + 1, head_start=count)).rows

    def _next_epsilon(self, number: int, rows: Attempts, population: Population) -> float | None:
        settings = self.setup.settings
        if settings.epsilon:
            return settings.epsilon[number] if number < len(settings.epsilon) else None
        step = schedule.decide(population, self.before, rounds=number, cap=self.plan.cap, anytime=settings.anytime)
        step = self.driver.remember(f"after-round{number}", step)
        self.settled = step.settled
        self.reached = Reached.of(rows, self.plan.epsilon)
        if step.epsilon is None:
            kind = findings.LAST_EPSILON if step.settled or self.plan.keeps_residuals else findings.UNSETTLED
            self.driver.report(kind(reason=step.reason))
            judge(self.driver, self.setup, self.reached)
        return step.epsilon

    def _hand_on(self, number: int, rows: Attempts, population: Population) -> None:
        """Under a new proposal, every particle starts again."""
        self.before = population
        self.carried = rows
        fit = self.sampler.fit(population)
        if fit:
            if population.ess < min(THIN_ESS, THIN_SHARE * self.setup.settings.particles):
                self.driver.report(findings.THIN_ROUND(epsilon=self.plan.epsilon, ess=population.ess))
            self.plan = replace(self.plan, fit=fit, stream=f"round{number + 1}")
            self.carried = Attempts(rows.simulations)
