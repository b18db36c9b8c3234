"""The rounds that all four samplers share."""

import itertools
import math
from dataclasses import replace

import numpy as np

from omc_mpi.errors import RunError
from omc_mpi.inference import tolerance
from omc_mpi.inference.closing import BudgetSpent
from omc_mpi.inference.mixture import Normals
from omc_mpi.inference.scaling import rescale
from omc_mpi.inference.stages import Driver, Method, Stage
from omc_mpi.methods.abc import schedule
from omc_mpi.methods.abc.attempts import AbcRound, Attempts
from omc_mpi.methods.abc.judging import Reached, judge, judge_from_reserve
from omc_mpi.methods.abc.proposals import Parents
from omc_mpi.methods.abc.schedule import Population
from omc_mpi.results import findings
from omc_mpi.results.checks.bias import MOST_STATISTICS

LEAST_SCOUTS = 8
PATIENCE = 64_000  # A round is given up if its first particles miss at least this many times without one hit.
FIRST_DRAWS, LEAST_FIRST_DRAWS, FIRST_SHARE = 200, 20, 10  # For the first automatic ε; a tenth of a budget at most.
THIN_ESS, THIN_SHARE = 30, 0.25  # A proposal that is fitted to fewer effective particles may have lost a mode or tail.


class AbcSampler(Method):
    revision = 2
    replays_format_1_until = 2
    default_cap = 100_000
    own_proposal = False

    def fit(self, population: Population) -> Parents | Normals | None:
        """The next round's proposal; `None` to keep the first, so that no particle starts again."""
        return None

    def conduct(self, driver: Driver) -> None:
        setup, driver = rescale(self.setup, driver)
        settings, given = setup.settings, setup.settings.epsilon
        cap = settings.max_simulations or self.default_cap
        # Particles go on from round to round, so a run that began without residuals does without.
        testable = driver.first_revision > 1 and len(setup.model.observed) <= MOST_STATISTICS
        plan = AbcRound("round1", 0.0, cap, own_proposal=self.own_proposal, keeps_residuals=testable)
        reached = None if given else self._first_tolerance(driver, plan)
        epsilon = reached.epsilon if reached else (given or ())[0]
        carried, before, settled = None, None, bool(given)
        for number in itertools.count(1):
            try:
                rows = self._round(driver, f"round{number}-{epsilon!r}", replace(plan, epsilon=epsilon), carried)
            except Exception as ending:  # The driver leaves a stage by an exception when the budget or the time ends.
                if not (settled or testable or isinstance(ending, RunError)):
                    driver.report(findings.CUT_SHORT())
                if reached and isinstance(ending, BudgetSpent):
                    judge_from_reserve(driver, setup, reached, final=settled)
                raise
            last = Population.of(rows)
            if given:
                following = given[number] if number < len(given) else None
            else:
                step = schedule.decide(last, before, number, cap, settings.anytime)
                step = driver.remember(f"after-round{number}", step)
                following, settled, reached = step.epsilon, step.settled, Reached.of(rows, epsilon)
                if following is None:
                    kind = findings.LAST_EPSILON if settled or testable else findings.UNSETTLED
                    driver.report(kind(reason=step.reason))
                    judge(driver, setup, reached)
            if following is None:
                return
            if fit := self.fit(last):
                if last.ess < min(THIN_ESS, THIN_SHARE * settings.particles):
                    driver.report(findings.THIN_ROUND(epsilon=epsilon, ess=last.ess))
                plan = replace(plan, fit=fit, stream=f"round{number + 1}")
            carried, epsilon, before = Attempts(rows.simulations) if fit else rows, following, last

    def _round(self, driver: Driver, name: str, plan: AbcRound, carried: Attempts | None) -> Attempts:
        """The first few particles go ahead, to learn what the round costs and whether ε can be reached at all."""
        particles = self.setup.settings.particles
        count = driver.remember("scouts", min(particles, max(LEAST_SCOUTS, PATIENCE // plan.cap)))
        stage = Stage(name, plan, particles, carried, plan.epsilon, typical_cost=plan.cap)
        ahead = None if carried is None else carried[:count]
        scouts = driver.run(replace(stage, name=f"scouting-{name}", size=count, carried=ahead, draft=True))
        if count < particles and not (scouts.rows.log_weight > -np.inf).any():
            least, median = np.quantile(scouts.rows.distance, [0, 0.5], method="lower")
            raise RunError(
                findings.OUT_OF_REACH(epsilon=plan.epsilon, count=count, cap=plan.cap, least=least, median=median)
            )
        cost = math.ceil((scouts.rows.simulations.sum() - (0 if ahead is None else ahead.simulations.sum())) / count)
        plan = replace(scouts.plan, scouts=scouts.rows)
        return driver.run(replace(stage, plan=plan, typical_cost=cost + 1, head_start=count)).rows

    def _first_tolerance(self, driver: Driver, plan: AbcRound) -> Reached:
        """From one simulation each at a few draws."""
        size = min(FIRST_DRAWS, max(self.setup.settings.particles, LEAST_FIRST_DRAWS))
        size = driver.remember(
            "survey", min(size, max(driver.remaining // FIRST_SHARE, 2)) if driver.remaining else size
        )
        rows = driver.run(Stage("survey", replace(plan, stream="survey", cap=1), size, typical_cost=1)).rows
        if not len(distances := rows.distance[np.isfinite(rows.distance)]):
            raise RunError(findings.NO_FIRST_EPSILON(size=size))
        return Reached.of(rows, tolerance.halving(distances) or float(distances.max()) or 1.0)
