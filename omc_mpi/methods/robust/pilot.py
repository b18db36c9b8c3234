"""Small rounds on the first u-vectors, each of which tunes the proposal of the next and, at last, of the run."""

import math
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference import prediction, tolerance
from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.inference.survey import ADVISED_FACTOR
from omc_mpi.methods.robust.drawing import Allocation
from omc_mpi.methods.robust.locating import STEPS_PER_REGION, Hits, RobustRound, simulation_limit
from omc_mpi.methods.robust.survey import SetSurvey
from omc_mpi.methods.robust.tuning import BLIND_SHARES, DEFAULT_SHARES, AllocationTuner
from omc_mpi.results import findings
from omc_mpi.results.checks.bias import MOST_STATISTICS

# In u-vectors.
PILOT_SIZE = 128
SURVEY_SIZE = 24
LEAST_PILOT_SIZE = 4
# What one of them typically costs.
PILOT_STEPS = 15
SURVEY_STEPS = 40
PILOT_SHARE = 0.1  # Of a budget, for the survey; and as much again for the pilots.
SPARE_STARTS = 2
MOST_LAST_PILOTS = 4  # At the last ε.
ESCALATION = 3  # The factor on the draws of a pilot after too few hits.
ENOUGH_ACCEPTED = 0.1  # A pilot has taught enough once this share of the first one's size is accepted.
# Of one u-vector in a pilot, which must see the rare hits.
PILOT_DRAWS = 10
PILOT_DRAWS_PER_PARAMETER = 4
BLIND_RATIO = 3
MOST_PILOT_POINTS = 256
UNTUNED = Allocation(8 * DEFAULT_SHARES, 4 * BLIND_SHARES)  # If no pilot had a hit.
RAGGED_SHARE = 0.1  # Of a stepped simulator's sets, that is taken to lie in scraps which no search finds.
NOTABLE_SETS = 0.03  # A share of them.
NOTICED_HITS = 8  # On the sets that the searches miss, at which their mass is known.
LEAST_ADVISED = 16  # Starts.


@dataclass(frozen=True)
class Resources:
    """As they were at first, so that an extension repeats no pilot."""

    particles: int
    budget: int | None


class RobustPilot:
    def __init__(self, setup: Setup, driver: Driver) -> None:
        self._setup = setup
        self._driver = driver
        self._prior = setup.model.prior
        resources = driver.remember("design", Resources(setup.settings.particles, driver.remaining))
        self._particles = resources.particles
        self._budget = resources.budget or math.inf
        self._allowance = PILOT_SHARE * self._budget
        self._size = self._affordable(PILOT_SIZE, steps=PILOT_STEPS)
        surveyed = min(self._affordable(SURVEY_SIZE, steps=SURVEY_STEPS), self._size)
        self.survey = SetSurvey(setup, driver, self._allowance, u_vectors=surveyed)
        self._spent = 0
        self._stages = 0
        self._plan: RobustRound  # As the pilots so far have tuned it.
        self._tuner: AllocationTuner | None = None  # Of the last pilot, if that had a hit.

    def run(self) -> tuple[RobustRound, int]:
        """The plan of the last round, and what a u-vector will cost in it."""
        given = self._setup.settings.epsilon
        self._plan = self._first_plan()
        *earlier, epsilon = given or [self.survey.epsilon]
        for wider in earlier:
            self._try(wider, size=self._size, effort=1, draft=not (self.survey.ends.distance <= wider).any())
        epsilon = self._try_until_enough_hit(epsilon)
        if not given:
            self._driver.report(findings.CHOSE_EPSILON(epsilon=epsilon))
            tolerance.judge(self._driver, self.survey.noise, epsilon)
        if self._tuner is None:
            return replace(self._plan, epsilon=epsilon), Stage.typical_cost
        return self._conclude(self._tuner)

    def _affordable(self, wanted: int, *, steps: int) -> int:
        affordable = self._allowance / (steps * (self._prior.dim + 1))
        return int(min(wanted, self._particles, max(LEAST_PILOT_SIZE, affordable)))

    def _first_plan(self) -> RobustRound:
        starts = self.survey.find_starts()
        plan = RobustRound(
            label="",
            epsilon=self.survey.epsilon,
            design=self.survey.design,
            starts=starts,
            regular=len(starts),
            allocation=UNTUNED,
            kept=0,
            pilot=True,
            keeps_residuals=len(self._setup.model.observed) <= MOST_STATISTICS,
        )
        return plan if self._setup.settings.starts else self._with_spares(plan)

    def _with_spares(self, plan: RobustRound) -> RobustRound:
        """Add starts spread over the prior, where most u-vectors should have a set, as far as the limit pays."""
        count = len(plan.starts)
        cost_each = STEPS_PER_REGION * (len(plan.design.solved) + 1)
        room = simulation_limit(self._setup, starts=count) // cost_each
        if room < count:
            self._driver.report(findings.STARTS_UNPAID(room=room, starts=count, needed=count * cost_each))
        spares = self.survey.spread(SPARE_STARTS if self._prior.dim >= len(self._setup.model.observed) else 0)
        return replace(plan, starts=(plan.starts + spares)[:room])

    def _try_until_enough_hit(self, epsilon: float) -> float:
        """Returns ε, which is widened if it is automatic and draws keep missing."""
        size = self._size
        largest = min(2 * self._size, self._particles)
        effort = 1
        for attempt in range(1, MOST_LAST_PILOTS + 1):
            pilot = self._try(epsilon, size=size, effort=effort, draft=True)
            hits = np.count_nonzero(pilot.log_weight > -np.inf, axis=1)
            accepted = np.count_nonzero(hits)
            unpaid = 1.5 * self._spent > self._allowance  # One more would cost at least half as much as all so far.
            if accepted >= ENOUGH_ACCEPTED * self._size or attempt == MOST_LAST_PILOTS or unpaid:
                break
            # The draws may be missing the sets; or few u-vectors may have one, and then it takes more of them.
            if hits.sum() <= ESCALATION * accepted:
                effort *= ESCALATION
                if attempt > 1 and not self._setup.settings.epsilon:
                    epsilon = float(f"{2 * epsilon:.2g}")
            elif size >= largest:
                break
            size = largest
        return epsilon

    def _try(self, epsilon: float, *, size: int, effort: int, draft: bool) -> Hits:
        plan = self._plan
        self._stages += 1
        name = f"pilot{self._stages}-{epsilon!r}-{self.survey.given!r}"
        draws = effort * (PILOT_DRAWS + PILOT_DRAWS_PER_PARAMETER * len(plan.design.solved))
        allocation = Allocation(draws * DEFAULT_SHARES, draws / BLIND_RATIO * BLIND_SHARES)
        kept = min(draws * (1 + plan.regular), MOST_PILOT_POINTS)
        trial = replace(plan, label=name, epsilon=epsilon, allocation=allocation, kept=kept)
        evidence = not self.survey.stepped
        result = self._driver.run(
            Stage(name, trial, size, epsilon=epsilon, draft=draft, evidence=evidence, typical_cost=2 * draws)
        )
        self._spent += result.spent
        self._tuner = None
        if (result.rows.log_weight > -np.inf).any():
            unseen = self.survey.missed / 2 + (RAGGED_SHARE if plan.design.grain else 0.0)
            self._tuner = AllocationTuner(self._setup, result.plan, result.rows, unseen=unseen)
            used = result.plan
            self._plan = replace(plan, design=self._tuner.design, starts=used.starts, regular=used.regular)
        return result.rows

    def _conclude(self, tuner: AllocationTuner) -> tuple[RobustRound, int]:
        plan = tuner.tuned(
            sunk=(self._spent + self.survey.spent) / self._particles,
            affordable=self._budget / self._particles,
            keep_starts=self._setup.settings.starts is not None,
        )
        slots = len(plan.starts)
        regions = tuner.pilot.present[:, :slots].sum(axis=1)
        quota = plan.allocation.among(regions, most=simulation_limit(self._setup, starts=slots))
        plan = self._with_predictor(plan, tuner)
        self._describe(plan, tuner, draws=quota.total.mean())
        self._warn(plan, tuner, fallback_draws=quota.fallback.sum(axis=1).mean())
        search_cost = tuner.pilot.cost[:, :slots].sum(axis=1).mean()
        return plan, math.ceil(quota.total.mean() + search_cost)

    def _with_predictor(self, plan: RobustRound, tuner: AllocationTuner) -> RobustRound:
        one_anchor = len(plan.starts) and plan.regular == 1 and plan.starts.anchored[0]
        if not one_anchor or not self._setup.model.u_dim or len(tuner.split.free):
            return plan
        centres = tuner.pilot.centre[:, 0]
        found = np.flatnonzero(tuner.pilot.present[:, 0] & self._prior.contains(centres))
        predictor = prediction.fit(self._setup.points.at(found), centres[found], self._prior)
        return replace(plan, starts=replace(plan.starts, predictor=predictor))

    def _describe(self, plan: RobustRound, tuner: AllocationTuner, *, draws: float) -> None:
        starts = min(len(plan.starts), plan.regular)
        kind = findings.TUNED if starts else findings.TUNED_TO_DRAW
        self._driver.report(kind(starts=starts, draws=draws))
        if starts and plan.design.grain:
            self._driver.report(findings.SECANTS())
        if len(tuner.split.free):
            self._driver.report(findings.FREE_PARAMETERS(names=[self._prior.names[at] for at in tuner.split.free]))

    def _warn(self, plan: RobustRound, tuner: AllocationTuner, *, fallback_draws: float) -> None:
        survey = self.survey
        advised = max(LEAST_ADVISED, ADVISED_FACTOR * len(plan.starts))
        draws_for_missed = survey.missed * self._setup.settings.particles * fallback_draws
        many_missed = survey.missed > NOTABLE_SETS
        if many_missed and draws_for_missed * survey.chance_of_missed(plan.design, plan.epsilon) < NOTICED_HITS:
            self._driver.report(findings.MISSED_SETS(share=1 - survey.missed, advised=advised))
        elif survey.unsaturated and len(plan.starts):
            self._driver.report(findings.MORE_SETS(advised=advised))
        if survey.edge_on > NOTABLE_SETS:
            self._driver.report(findings.EDGE_ON(share=survey.edge_on, names=list(tuner.split.prior.names)))
