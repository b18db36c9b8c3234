"""Small rounds on the first u-vectors, each of which tunes the proposal of the next and, at last, of the run."""

import math
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference import prediction, tolerance
from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.methods.robust.drawing import Allocation
from omc_mpi.methods.robust.locating import LEAST_STEPS, Hits, RobustRound, simulation_limit
from omc_mpi.methods.robust.survey import SetSurvey
from omc_mpi.methods.robust.tuning import BLIND_SHARES, SHARES, Tuner
from omc_mpi.results import findings
from omc_mpi.results.checks.bias import MOST_STATISTICS

PILOT_SIZE, SURVEY_SIZE, LEAST_SIZE = 128, 24, 4  # In u-vectors.
PILOT_STEPS, SURVEY_STEPS = 15, 40  # What one of them typically costs.
BUDGET_SHARE = 0.1  # Of a budget, for the survey; and as much again for the pilots.
SPARES = 2
ATTEMPTS, ESCALATION = 4, 3  # Pilots at the last ε; and the factor on the draws of one after too few hits.
ENOUGH = 0.1  # A pilot has taught enough once this share of the first one's size is accepted.
DRAWS, DRAWS_PER_PARAMETER, BLIND_RATIO, MOST_KEPT = 10, 4, 3, 256  # In a pilot, which must see the rare hits.
UNTUNED = Allocation(8 * SHARES, 4 * BLIND_SHARES)  # If no pilot had a hit.
RAGGED = 0.1  # The share of a stepped simulator's sets that is taken to lie in scraps which no search finds.
MATERIAL = 0.03
NOTICED = 8  # Hits on the sets that the searches miss, at which their mass is known.
ADVISED, LEAST_ADVISED = 4, 16  # Times the starts that were not enough.


@dataclass(frozen=True)
class Means:
    """As they were at first, so that an extension repeats no pilot."""

    particles: int
    budget: int | None


class Pilot:
    def __init__(self, setup: Setup, driver: Driver) -> None:
        self.setup, self.driver, self.prior = setup, driver, setup.model.prior
        means = driver.remember("design", Means(setup.settings.particles, driver.remaining))
        self.particles, self.budget = means.particles, means.budget or math.inf
        self.allowance = BUDGET_SHARE * self.budget
        self.size = self._affordable(PILOT_SIZE, PILOT_STEPS)
        self.survey = SetSurvey(
            setup, driver, self.allowance, min(self._affordable(SURVEY_SIZE, SURVEY_STEPS), self.size)
        )
        self.spent = self._stages = 0

    def run(self) -> tuple[RobustRound, int]:
        """The plan of the last round, and what a u-vector will cost in it."""
        given, survey = self.setup.settings.epsilon, self.survey
        starts = survey.find_starts()
        *earlier, epsilon = given or [survey.epsilon]
        plan = self._with_spares(RobustRound("", epsilon, survey.design, starts, len(starts), UNTUNED, 0, pilot=True))
        plan = replace(plan, keeps_residuals=len(self.setup.model.observed) <= MOST_STATISTICS)
        for wider in earlier:
            plan, _, _ = self._try(plan, wider, self.size, 1, draft=not (survey.ends.distance <= wider).any())

        size, effort = self.size, 1
        for attempt in range(1, ATTEMPTS + 1):
            plan, tuner, pilot = self._try(plan, epsilon, size, effort, draft=True)
            hits = np.count_nonzero(pilot.log_weight > -np.inf, axis=1)
            accepted = np.count_nonzero(hits)
            # One more would cost at least half as much as all so far.
            if accepted >= ENOUGH * self.size or attempt == ATTEMPTS or 1.5 * self.spent > self.allowance:
                break
            # The draws may be missing the sets; or few u-vectors may have one, and then it takes more of them.
            if hits.sum() <= ESCALATION * accepted:
                effort *= ESCALATION
                epsilon = float(f"{2 * epsilon:.2g}") if attempt > 1 and not given else epsilon
            elif size >= min(2 * self.size, self.particles):
                break
            size = min(2 * self.size, self.particles)
        if not given:
            self.driver.report(findings.CHOSE_EPSILON(epsilon=epsilon))
            tolerance.judge(self.driver, survey.noise, epsilon)
        return self._conclude(tuner, pilot) if tuner else (replace(plan, epsilon=epsilon), Stage.typical_cost)

    def _affordable(self, wanted: int, steps: int) -> int:
        return int(min(wanted, self.particles, max(LEAST_SIZE, self.allowance / (steps * (self.prior.dim + 1)))))

    def _with_spares(self, plan: RobustRound) -> RobustRound:
        """Add starts spread over the prior, where most u-vectors should have a set, as far as the limit pays."""
        if self.setup.settings.starts:
            return plan
        count, each = len(plan.starts), LEAST_STEPS * (len(plan.design.solved) + 1)
        if (room := simulation_limit(self.setup, count) // each) < count:
            self.driver.report(findings.STARTS_UNPAID(room=room, starts=count, needed=count * each))
        spares = self.survey.spread(SPARES if self.prior.dim >= len(self.setup.model.observed) else 0)
        return replace(plan, starts=(plan.starts + spares)[:room])

    def _try(
        self, plan: RobustRound, epsilon: float, size: int, effort: int, draft: bool
    ) -> tuple[RobustRound, Tuner | None, Hits]:
        self._stages += 1
        name = f"pilot{self._stages}-{epsilon!r}-{self.survey.given!r}"
        draws = effort * (DRAWS + DRAWS_PER_PARAMETER * len(plan.design.solved))
        allocation, kept = (
            Allocation(draws * SHARES, draws / BLIND_RATIO * BLIND_SHARES),
            min(draws * (1 + plan.regular), MOST_KEPT),
        )
        trial = replace(plan, label=name, epsilon=epsilon, allocation=allocation, kept=kept)
        result = self.driver.run(Stage(name, trial, size, None, epsilon, draft, not self.survey.stepped, 2 * draws))
        self.spent += result.spent
        if not (result.rows.log_weight > -np.inf).any():
            return plan, None, result.rows
        tuner = Tuner(self.setup, result.plan, result.rows, self.survey.missed / 2 + RAGGED * bool(plan.design.grain))
        return (
            replace(plan, design=tuner.design, starts=result.plan.starts, regular=result.plan.regular),
            tuner,
            result.rows,
        )

    def _conclude(self, tuner: Tuner, pilot: Hits) -> tuple[RobustRound, int]:
        settings, sunk = self.setup.settings, (self.spent + self.survey.spent) / self.particles
        plan = tuner.tuned(sunk, self.budget / self.particles, keep_starts=settings.starts is not None)
        slots, free = len(plan.starts), [self.prior.names[column] for column in tuner.split.free]
        counts, _, shared = plan.allocation.among(
            pilot.present[:, :slots].sum(axis=1), simulation_limit(self.setup, slots)
        )
        if slots and plan.regular == 1 and self.setup.model.u_dim and plan.starts.anchored[0] and not free:
            found = np.flatnonzero(pilot.present[:, 0] & self.prior.contains(pilot.centre[:, 0]))
            predictor = prediction.fit(self.setup.points.at(found), pilot.centre[found, 0], self.prior)
            plan = replace(plan, starts=replace(plan.starts, predictor=predictor))
        starts, report = min(slots, plan.regular), self.driver.report
        report((findings.TUNED if starts else findings.TUNED_TO_DRAW)(starts=starts, draws=counts.mean()))
        if starts and plan.design.grain:
            report(findings.SECANTS())
        if free:
            report(findings.FREE_PARAMETERS(names=free))

        survey, advised = self.survey, max(LEAST_ADVISED, ADVISED * slots)
        stray_draws = survey.missed * settings.particles * shared.sum(axis=1).mean()
        if survey.missed > MATERIAL and stray_draws * survey.chance_of_missed(plan.design, plan.epsilon) < NOTICED:
            report(findings.MISSED_SETS(share=1 - survey.missed, advised=advised))
        elif survey.unsaturated and slots:
            report(findings.MORE_SETS(advised=advised))
        if survey.edge_on > MATERIAL:
            report(findings.EDGE_ON(share=survey.edge_on, names=list(tuner.split.prior.names)))
        return plan, math.ceil(counts.mean() + pilot.cost[:, :slots].sum(axis=1).mean())
