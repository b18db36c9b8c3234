"""Ever larger drafts, until the proposal is good, stops getting better, or has had its share of the budget."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic

import numpy as np

from omc_mpi.inference.verdicts import Verdict, measured_cost
from omc_mpi.methods.exact.progress import Progress
from omc_mpi.methods.exact.sampler import (
    LEAST_EFFICIENCY,
    LEAST_FIT_ESS,
    POOLED_ROUNDS,
    POOR_EFFICIENCY,
    AdaptiveSampler,
    DrawnRound,
    Role,
)
from omc_mpi.methods.exact.target import W
from omc_mpi.methods.exact.tempering import Tempering
from omc_mpi.results import findings

LEAST_DRAFT = 32  # In draws, like the next four.
FIRST_DRAFT = 100
TELLING_DRAFT = 500  # A smaller one seldom meets the large weights of a skewed tail, and so looks better than it is.
THOROUGH_DRAFT = 1000
MOST_DRAFT = 10_000
DRAFT_PER_DIMENSION = 25
INFORMED_LATENT = 4  # Directions that the data inform, beyond two for each parameter: a guess that sizes the drafts.

LARGE_WEIGHT = 3  # In effective draws.

# Shares of the budget.
ONE_DRAFT_SHARE = 0.08
DRAFTS_SHARE = 0.3
DRAFTS_SHARE_IF_POOR = 0.7
SLOW_SHARE = 0.2  # Drafts that have given no fair fit by now may never do so.
PATIENT_SHARE = 0.4  # In its place while they gain steeply, or are tempered.

# ESS per draw.
GOOD_EFFICIENCY = 0.7
WORTHWHILE_GAIN = 1.1
BEST_EFFICIENCY = 0.8  # The prior and the wide tails take the rest.
# Of the gap to that, in logs. The fit to the last draft closes half, and the next half of the rest.
NEXT_CLOSING = 0.25
STEEP_GAIN = 2.0  # While each draft gains this, another is likely to pay for itself.

PATIENCE = 2  # Poor drafts in a row that make no progress.

# Of tempering.
FAIR_SWEEPS = 20
PATIENT_SWEEPS = 5
LEAST_SWEEPS = 12
WIDE_STAGE = 256

# ESS of the last drafts together.
LOST_ESS = 5
SETTLED_ESS_PER_DIMENSION = 150


@dataclass
class Adaptation(Generic[W]):
    """Its owner calls `step` until it is `ready` or `exhausted`."""

    sampler: AdaptiveSampler[W]
    budget: float  # What is left of it, for the drafts and the final round.

    drafts: int = 0
    spent: int = 0
    pooled_ess: float = 0.0
    ready: bool = False  # Further drafts would gain little.
    is_sound: bool = False  # They would under any budget.
    exhausted: bool = False
    fitted_fairly: bool = False  # After one fair fit, a low ESS is only one large weight.

    def __post_init__(self) -> None:
        self._dim = min(self.sampler.dim, 2 * self.sampler.parameters + INFORMED_LATENT)
        self._first_size = float(max(FIRST_DRAFT, DRAFT_PER_DIMENSION * self._dim))
        self._wanted_size = self._first_size
        self._best_efficiency = 0.0
        self._is_gaining = False
        self._progress = Progress()
        self._tempering: Tempering[W] | None = None

    @property
    def next_size(self) -> int:
        return int(min(self._wanted_size, self._affordable_size))

    @property
    def is_slow(self) -> bool:
        share = PATIENT_SHARE if self._is_gaining else SLOW_SHARE
        has_had_its_time = self.ready or self.exhausted or self.spent > share * self.budget
        return has_had_its_time and not self.fitted_fairly

    @property
    def cost_per_ess(self) -> float:
        latest = self.sampler.rounds[-1]
        if latest.efficiency >= POOR_EFFICIENCY and latest.ess >= LOST_ESS:  # Earlier drafts would understate it.
            return latest.spent / latest.ess
        return measured_cost(sum(each.spent for each in self.sampler.rounds[-POOLED_ROUNDS:]), ess=self.pooled_ess)

    def giving_way(self, verdict: Verdict) -> Iterator[Verdict]:
        """What another method spends before this one goes on comes off the budget."""
        driver = self.sampler.driver
        before = driver.remaining or 0
        yield verdict
        self.budget -= before - (driver.remaining or 0)

    def step(self) -> DrawnRound[W]:
        """Draw a draft, and learn from it. If the last ones have stalled, tempering comes first."""
        if self._has_stalled:
            self._temper()
        telling_size = int(min(self._affordable_size, TELLING_DRAFT))
        draft = self.sampler.draw(self.next_size, Role.DRAFT)
        self.drafts += 1
        self.spent += draft.spent
        self.sampler.driver.report(findings.ADAPTING(number=self.drafts, ess=draft.ess, size=draft.size))
        if draft.efficiency > GOOD_EFFICIENCY and draft.size >= telling_size:
            self.ready = True
            self.is_sound = True
            self.fitted_fairly = True
        else:
            self._learn_from(draft)
        if self.drafts > 1:  # Its owner may mend a poor start.
            self.sampler.tell_if_lost(draft.efficiency)
        return draft

    @property
    def _affordable_size(self) -> float:
        cost = self.sampler.cost
        least = max(LEAST_DRAFT, FIRST_DRAFT / cost) if self.drafts else LEAST_DRAFT  # The first may be the last.
        return min(MOST_DRAFT, max(least, ONE_DRAFT_SHARE * self.budget / cost))

    @property
    def _tempering_allowance(self) -> float:
        """It leaves room for a draft."""
        return DRAFTS_SHARE_IF_POOR * self.budget - self.spent - self.next_size * self.sampler.cost

    @property
    def _walkers(self) -> int:
        """Fewer than a fit wants would teach it their own accidents."""
        affordable = self._tempering_allowance / self.sampler.cost / FAIR_SWEEPS
        least = self.sampler.wanted_fit_ess
        return int(np.clip(affordable, least, max(WIDE_STAGE, 2 * least)))

    @property
    def _has_stalled(self) -> bool:
        """Tempering is dear, so drafts first get a part of what it would cost."""
        if not self.drafts or self.sampler.rounds[-1].efficiency >= POOR_EFFICIENCY:
            return False
        if self.pooled_ess >= self.sampler.wanted_fit_ess:  # Then noise or the kind of fit is the limit.
            return False
        if self._tempering is not None and not self._tempering.has_settled:
            return True
        is_idle = self._progress.idle_drafts >= PATIENCE and self._progress.idle_draws >= PATIENT_SWEEPS * self._walkers
        is_affordable = self._tempering_allowance >= LEAST_SWEEPS * self._walkers * self.sampler.cost
        return is_idle and is_affordable and len(self.sampler.pool().points) >= LEAST_FIT_ESS

    def _temper(self) -> None:
        sampler = self.sampler
        self._tempering = self._tempering or Tempering(sampler, self._walkers)
        allowance = self._tempering_allowance
        if self.spent < SLOW_SHARE * self.budget:  # A draft must show its worth while another method could take over.
            allowance -= (DRAFTS_SHARE_IF_POOR - PATIENT_SHARE) * self.budget
        if allowance >= self._tempering.size * sampler.cost:
            before = sampler.spent
            self._tempering.run(allowance)
            self.spent += sampler.spent - before
            self._progress = Progress()
            sampler.driver.report(findings.TEMPERED(size=self._tempering.size, sweeps=self._tempering.sweeps))

    def _learn_from(self, draft: DrawnRound[W]) -> None:
        self._progress.note(draft)
        self.pooled_ess = self.sampler.refit()
        fairness = self.pooled_ess / self.sampler.wanted_fit_ess
        self.fitted_fairly |= fairness >= 1

        levelled = draft.efficiency < WORTHWHILE_GAIN * self._best_efficiency
        # A large weight in a small draft is the tip of a tail, which the final round would meet in full.
        has_a_tail = draft.size < THOROUGH_DRAFT and draft.weights.max() * draft.ess > LARGE_WEIGHT
        self.ready = levelled and not has_a_tail and self.pooled_ess > SETTLED_ESS_PER_DIMENSION * self._dim
        self.is_sound = self.ready or draft.efficiency > GOOD_EFFICIENCY
        poor = fairness < 1 or draft.efficiency < POOR_EFFICIENCY
        soaring = (
            draft.efficiency > STEEP_GAIN * self._best_efficiency and STEEP_GAIN * draft.efficiency < GOOD_EFFICIENCY
        )
        self.exhausted = self.spent > (DRAFTS_SHARE_IF_POOR if poor or soaring else DRAFTS_SHARE) * self.budget

        self._is_gaining = draft.efficiency > max(STEEP_GAIN * self._best_efficiency, POOR_EFFICIENCY)
        self._wanted_size *= 1 + min(fairness, 1)
        if self.pooled_ess < LOST_ESS:  # The proposal has far to go, and many short steps are cheapest.
            self._wanted_size = max(self._first_size, draft.size / 2)
        self._best_efficiency = max(self._best_efficiency, draft.efficiency)

        is_last = not self._another_pays(draft.efficiency)
        self.ready |= is_last
        # A fit to so few draws is unlikely to be better, and after the last draft nothing would show that it is worse.
        if draft.efficiency > GOOD_EFFICIENCY or (is_last and fairness < 1 and draft.efficiency >= POOR_EFFICIENCY):
            self.sampler.proposal = draft.proposal

    def _another_pays(self, efficiency: float) -> bool:
        """Whether a better proposal would make up for the draws that the final round must do without."""
        draws = float(self.next_size)
        if efficiency >= POOR_EFFICIENCY:  # Tempering improves a poor proposal, but a passable one needs a fair fit.
            draws = max(draws, (self.sampler.wanted_fit_ess - self.pooled_ess) / efficiency)
        left = self.budget - self.spent
        gain = (BEST_EFFICIENCY / max(efficiency, LEAST_EFFICIENCY)) ** NEXT_CLOSING
        return bool(gain * (left - draws * self.sampler.cost) > left)
