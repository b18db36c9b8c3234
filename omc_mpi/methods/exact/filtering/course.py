"""The course of a run that filters: from the prior with few copies, to the posterior with as many as it needs."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference import fitting
from omc_mpi.inference.stages import Driver, Setup
from omc_mpi.inference.transforms import ScopedDriver
from omc_mpi.inference.verdicts import REOPENING_GROWTH, Judged, Verdict
from omc_mpi.methods.exact.adaptation import Adaptation
from omc_mpi.methods.exact.filtering.inspection import SCOUTS, StepInspector
from omc_mpi.methods.exact.filtering.noise import LEAST_COPIES, REPEATS, WANTED_IF_VECTORISED, WANTED_VARIANCE, Noise
from omc_mpi.methods.exact.filtering.pins import Cell
from omc_mpi.methods.exact.filtering.target import Filtered, FilterTarget, Likelihood
from omc_mpi.methods.exact.reopening import Tenure
from omc_mpi.methods.exact.sampler import AdaptiveSampler, DrawnRound, Role
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.weights import resample
from omc_mpi.results import findings

NOMINAL_BUDGET = 2_000_000  # Stands in for the budget of a run that has none.
LEAST_BUDGET = 5000
FIRST_COPIES = 16
LEAST_FILTERS = 500  # That the budget must pay for. It caps the copies.
FAIR_FILTERS = 1000  # For a pilot and a useful ESS.
AMPLE_FILTERS = 5000
ROUND_SHARE = 0.02  # Of the budget, like the next.
SEARCH_SHARE = 0.3
LEAST_ROUND = 64
MOST_ROUND = 512
MOST_ROUNDS = 40
ROUGH_POINTS = 4  # At which the noise is measured during the search.
FINE_POINTS = 16
MOST_LESSONS = 6
FEW_LIVE = 1 / 3
FOUND_EFFICIENCY = 0.1
GOOD_EFFICIENCY = 0.5  # Of the proposal alone.
NOISY = 2.0  # A variance at which the ESS is poor, and itself not to be trusted.
MOST_VARIANCE = 100.0  # That advice goes by.
HEADROOM = 1.3  # On the dearest filter near the posterior.
DECILE_SCORE = 1.28


def filter_series(setup: Setup, driver: Driver) -> Judged[None]:
    """A pilot that was starved of copies is replaced once the budget has grown."""
    for number in itertools.count(1):
        pilot = SeriesPilot(setup, Tenure(setup, driver, f"filter{number}"))
        is_done = yield from pilot.run()
        if is_done:
            return


@dataclass
class SeriesPilot:
    setup: Setup
    tenure: Tenure

    def __post_init__(self) -> None:
        self.driver = self.tenure.driver
        left = self.driver.remaining
        self._budget = self.driver.remember("left", NOMINAL_BUDGET if left is None else left)
        self._rng = np.random.default_rng(self.setup.settings.seed)
        self._inspector = StepInspector(self.setup, self.driver, budget=self._budget)
        self._measurements: list[Noise] = []
        self._lessons = 0
        self._is_reopened = False
        self._cost_per_copy = 1.0

    def run(self) -> Judged[bool]:
        """Gives the posterior; or else False, if the budget now pays for a better pilot."""
        self._inspector.first_look(self._rng.standard_normal((SCOUTS, self.setup.model.prior.dim)))
        target = FilterTarget(FIRST_COPIES, passes=1.0, times=self._inspector.pins.last_observed + 1)
        self._sampler = AdaptiveSampler(self.setup, self.driver, target, "sample", self._rng, cost=FIRST_COPIES)
        self._use_pins()
        try:
            yield from self._sample()
        finally:  # A run that is cut short needs its warnings too.
            if not self._is_reopened:
                self._sampler.report_doubts()
        return not self._is_reopened

    def _sample(self) -> Judged[None]:
        if not self._search():
            if self._reopens():
                return
            raise self._refusal()
        self._inspector.audit(self._sampler.typical_points(SCOUTS), copies=self._scouting_copies)
        self._use_pins()
        efficiency, noise = self._adapt()
        is_starved = noise.copies_for(WANTED_VARIANCE) > self._most_copies
        if (is_starved or efficiency < FOUND_EFFICIENCY) and self._reopens():
            return
        self._describe(noise)
        yield from self._judge(noise)
        self._sampler.draw_final(efficiency)

    @property
    def _target(self) -> FilterTarget:
        assert isinstance(self._sampler.target, FilterTarget)
        return self._sampler.target

    @property
    def _copies(self) -> int:
        return self._target.copies

    @property
    def _scouting_copies(self) -> int:
        """A scout need only follow the data roughly."""
        return max(LEAST_COPIES, self._copies // 3)

    @property
    def _most_copies(self) -> int:
        return max(LEAST_COPIES, int(self._budget / LEAST_FILTERS / self._cost_per_copy))

    @property
    def _spent(self) -> int:
        return self._sampler.spent + sum(noise.spent for noise in self._measurements)

    def _use_pins(self) -> None:
        pins = self._inspector.pins
        self._sampler.driver = ScopedDriver(self.driver, transform=Likelihood(pins))
        self._sampler.target = replace(self._target, passes=pins.most_passes)
        self._cost_per_copy = max(self._cost_per_copy, pins.usual_passes)
        self._set_copies(self._copies)

    def _wanted_copies(self, noise: Noise) -> int:
        """In a vectorised step a few more take hardly more time, so an ample budget pays for a lower variance."""
        least = noise.copies_for(WANTED_VARIANCE)
        if not (self.setup.model._steps and self.setup.model._steps.vectorized):
            return least
        affordable = int(self._budget / AMPLE_FILTERS / self._cost_per_copy)
        return max(least, min(noise.copies_for(WANTED_IF_VECTORISED), affordable))

    def _set_copies(self, copies: int) -> None:
        copies = min(copies, self._most_copies)
        self._sampler.target = replace(self._target, copies=copies)
        self._sampler.cost = copies * self._cost_per_copy

    def _search(self) -> bool:
        """Tempered rounds, with more copies whenever noise or deaths hide the way. False if no filter has lived."""
        sampler = self._sampler
        for _ in range(MOST_ROUNDS):
            size = int(np.clip(ROUND_SHARE * self._budget / sampler.cost, LEAST_ROUND, MOST_ROUND))
            drawn = sampler.draw(size, Role.DRAFT)
            if self._learns_from(drawn):
                continue
            has_arrived = self._follow(drawn)
            if has_arrived or self._spent > SEARCH_SHARE * self._budget:
                break
        return any(each.ess for each in sampler.rounds)

    def _follow(self, drawn: DrawnRound[Filtered]) -> bool:
        """Move the proposal and the copies on from one round. True if that was near the posterior."""
        rows = drawn.rows
        log_weights = rows.point_log_weights
        lived = log_weights > -np.inf
        self._cost_per_copy = max(drawn.spent / max(rows.reached.sum() / self._target.times, 1) / self._copies, 1.0)
        if lived.mean() < FEW_LIVE:
            self._sampler.fit_to(rows.point, _by_progress(rows))
            self._set_copies(2 * self._copies)
            return False
        self._sampler.refit()
        leading = fitting.temper(log_weights, least_ess=ROUGH_POINTS)
        noise = self._measure(rows.point[resample(leading, ROUGH_POINTS, self._rng)])
        spread = np.subtract(*np.quantile(log_weights[lived], [0.9, 0.5])) / DECILE_SCORE
        hides_the_way = noise.whole_variance > spread**2 / 4
        is_enough = noise.copies_for(WANTED_VARIANCE) <= 2 * self._copies or self._copies == self._most_copies
        has_arrived = is_enough and drawn.efficiency > FOUND_EFFICIENCY * math.exp(-min(noise.variance, NOISY))
        self._set_copies(self._wanted_copies(noise) if hides_the_way or has_arrived else self._copies)
        return has_arrived

    def _adapt(self) -> tuple[float, Noise]:
        """Drafts, and then the last word on the copies. Returns the efficiency to expect, and the noise."""
        sampler = self._sampler
        adaptation = Adaptation(sampler, budget=self._budget - self._spent)
        while True:
            draft = adaptation.step()
            self._cost_per_copy = draft.spent / draft.size / self._copies
            if self._learns_from(draft):
                continue
            is_good = draft.efficiency > GOOD_EFFICIENCY * math.exp(-WANTED_VARIANCE)
            if not (is_good or adaptation.ready or adaptation.exhausted or adaptation.drafts == 1):
                continue
            noise = self._measure_near_the_posterior()
            adaptation.spent += noise.spent
            self._set_copies(self._wanted_copies(noise))
            is_good = draft.efficiency > GOOD_EFFICIENCY * math.exp(-min(noise.variance, NOISY))
            is_steady = self._copies <= 2 * noise.copies
            if adaptation.exhausted or (is_steady and (is_good or adaptation.ready)):
                break
        dearest = draft.rows.simulations.max() / noise.copies
        sampler.target = replace(self._target, passes=min(self._target.passes, HEADROOM * dearest))
        return draft.efficiency, noise

    def _learns_from(self, drawn: DrawnRound[Filtered]) -> bool:
        """Whether the round showed that the pins were wrong. They are then mended."""
        rows = drawn.rows
        if not rows.surprised.any() or self._lessons == MOST_LESSONS:
            return False
        self._lessons += 1
        self._inspector.learn_from(rows.surprises, rows.point[rows.surprised], copies=self._scouting_copies)
        self._use_pins()
        return True

    def _measure_near_the_posterior(self) -> Noise:
        affordable = ROUND_SHARE * self._budget / REPEATS / self._sampler.cost
        return self._measure(self._sampler.typical_points(int(np.clip(affordable, 2 * ROUGH_POINTS, FINE_POINTS))))

    def _measure(self, points: Array) -> Noise:
        name = f"noise{len(self._measurements)}"
        noise = Noise.at(points, self._sampler.driver, self._target, name=name, cost=self._sampler.cost)
        self._measurements.append(noise)
        self.driver.report(
            findings.FILTER_NOISE(copies=noise.copies, variance=noise.variance, filters=REPEATS * len(points))
        )
        return noise

    def _reopens(self) -> bool:
        self._is_reopened = self.tenure.is_outgrown
        if self._is_reopened:
            self.tenure.pass_over()
        return self._is_reopened

    def _refusal(self) -> InputError:
        rows = self._sampler.rounds[-1].rows
        index = int(rows.reached.max())
        facts = {"time": self._inspector.time(index), "copies": self._copies}
        if (self._inspector.pins.kind == Cell.CHANCE).any():
            return InputError(findings.NO_CHANCE(**facts))
        return InputError(str(findings.ALL_COPIES_DIE(**facts)))  # As text, since no other method should hide this.

    def _describe(self, noise: Noise) -> None:
        kinds = self._inspector.pins.kind
        pinned = np.count_nonzero(kinds > Cell.CHANCE)
        readings = np.count_nonzero(kinds != Cell.MISSING)
        cost = round(self._sampler.cost)
        self.driver.report(findings.FILTERING(pinned=pinned, readings=readings, copies=self._copies, cost=cost))

    def _judge(self, noise: Noise) -> Judged[None]:
        variance = noise.variance * noise.copies / self._copies
        if variance > NOISY and (self._inspector.pins.kind == Cell.CHANCE).any():
            yield Verdict(findings.SELDOM_MATCHED(variance=variance), lasting=False)
        if noise.collapse is not None:
            self.driver.report(findings.COLLAPSE(time=self._inspector.time(noise.collapse), copies=noise.copies))
        if variance > NOISY:
            enough = FAIR_FILTERS * self._sampler.cost * min(noise.whole_variance, MOST_VARIANCE) / WANTED_VARIANCE
            budget = max(enough, REOPENING_GROWTH * (self.setup.settings.budget or NOMINAL_BUDGET))
            self.driver.report(
                findings.FEW_COPIES(copies=self._copies, variance=variance, budget=float(f"{budget:.2g}"))
            )


def _by_progress(rows: Filtered) -> Array:
    """In place of log weights, where most filters die: their ranks, by how far they came and then by how well."""
    order = np.lexsort((np.where(rows.point_log_weights > -np.inf, rows.point_log_weights, rows.partial), rows.reached))
    return np.argsort(order).astype(float)
