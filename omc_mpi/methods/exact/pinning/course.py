"""The course of a run that pins draws: find the kinds, survey, test the kinds where the posterior lies, and sample."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference import fitting
from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.inference.transforms import Traced
from omc_mpi.inference.verdicts import NOMINAL_BUDGET, Judged, Verdict
from omc_mpi.methods.exact.adaptation import MOST_DRAFT, POOR_EFFICIENCY, Adaptation
from omc_mpi.methods.exact.pinning.matching import Matching
from omc_mpi.methods.exact.pinning.probing import PROBED_POINTS
from omc_mpi.methods.exact.pinning.readings import Readings
from omc_mpi.methods.exact.pinning.survey import PeakSurvey
from omc_mpi.methods.exact.pinning.target import PinnedPoints, PinnedTarget
from omc_mpi.methods.exact.sampler import AdaptiveSampler, DrawnRound, Role
from omc_mpi.methods.exact.scores import theta_at
from omc_mpi.methods.exact.target import MATERIAL_WEIGHT
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.numerics.weights import weighted_quantiles
from omc_mpi.results import findings
from omc_mpi.simulation.tracing.trace import Layout

FIRST_POINT_FACTORS = (1, 1, 1, 1, 1, 1, 0.5, 0.5, 0.2, 0.1, 0.03, 0.01)
"""On θ's scores. Under a vague prior most draws explode, and those near its middle do not."""
CONSTRAINT_TRIES = 4096
MOST_PILOTS = 3  # A pilot is done again if the kinds turn out to be others near the posterior.
MATCHING_COST = 100
FIRST_COST = 3  # A guess at the simulations of one likelihood.

LEAST_PRIOR_DRAWS = 32
MOST_PRIOR_DRAWS = 512
# Shares of the budget.
PRIOR_DRAWS_SHARE = 0.02
ALL_MISSES_SHARE = 0.25  # After this, draws from the prior that all miss the data are given up.
CLIMBING_SHARE = 0.45  # At most. One mode takes a third of that, or less.


@dataclass
class _Pilot:
    """A sampler whose proposal covers the posterior roughly."""

    target: PinnedTarget
    sampler: AdaptiveSampler[PinnedPoints]
    budget: int  # What was left when it began.
    climbing_cost: int = 0
    modes_in_doubt: bool = False


@dataclass
class Pinning:
    setup: Setup
    driver: Driver
    layout: Layout

    def first_readings(self) -> Readings:
        """Their kinds at draws from the prior."""
        parameters = self.setup.model.prior.dim
        stream = Stream(self.setup.settings.seed, "match")
        scores = stream.normal(np.arange(len(FIRST_POINT_FACTORS)), parameters + len(self.layout))
        for row, factor in enumerate(FIRST_POINT_FACTORS):
            draw = partial(_shrunk_scores, stream, parameters, row + 1, factor)
            scores[row, :parameters] = self._within_constraint(draw, count=1)
        return self._match("match", scores, earlier=None)

    def run(self, readings: Readings) -> Judged[Readings]:
        """Gives the posterior, unless the readings that it returns have some that must be solved for."""
        for number in range(1, MOST_PILOTS + 1):
            if readings.solved.any():
                return readings
            pilot = yield from self._pilot(f"pinned{number}", PinnedTarget.of(self.layout, readings))
            readings = self._test_near_posterior(f"proof{number}", readings, pilot)
            if np.array_equal(readings.draw, pilot.target.readings.draw) and not readings.solved.any():
                pilot.target = PinnedTarget.of(self.layout, readings)
                pilot.sampler.target = pilot.target
                break
        if not readings.solved.any():
            try:
                yield from self._sample(pilot, readings)
            finally:  # A run that is cut short needs its warnings too.
                pilot.sampler.report_doubts()
        return readings

    def _pilot(self, label: str, target: PinnedTarget) -> Judged[_Pilot]:
        """Draw from the prior; and unless that is already near the posterior, climb to its modes."""
        rng = np.random.default_rng(self.setup.settings.seed)
        sampler = AdaptiveSampler(self.setup, self.driver, target, label, rng, cost=FIRST_COST)
        budget = self.driver.remember(f"{label}-budget", self.driver.remaining or NOMINAL_BUDGET)
        pilot = _Pilot(target, sampler, budget)
        first = _draw_until_some_fit(sampler, budget)
        if first.efficiency < POOR_EFFICIENCY:
            allowance = CLIMBING_SHARE * budget
            survey = PeakSurvey(self.setup, self.driver, target, label=label, allowance=allowance, cost=sampler.cost)
            modes = yield from survey.find_modes(_best_first(first.rows))
            self.driver.report(findings.CLIMBED(starts=survey.starts, modes=survey.count, spent=survey.spent))
            pilot.climbing_cost = survey.spent
            pilot.modes_in_doubt = not survey.saturated
            sampler.start_from(modes)
        if not sampler.modes.components:
            sampler.refit()
        return pilot

    def _sample(self, pilot: _Pilot, readings: Readings) -> Iterator[Verdict]:
        pinned = int(readings.pinned.sum())
        self.driver.report(findings.PINNED(pinned=pinned, statistics=len(readings), latent=len(self.layout) - pinned))
        if pilot.modes_in_doubt:
            self.driver.report(findings.MORE_MODES())
        yield from _adapt(pilot)
        self._require_same_draws(pilot, self._test_near_posterior("proof", readings, pilot))
        latest = pilot.sampler.rounds[-1]
        unknown = _share_unfinished(latest)
        if unknown > MATERIAL_WEIGHT:
            yield Verdict(findings.UNINVERTED(share=unknown))
        pilot.sampler.draw_final(latest.efficiency)

    def _require_same_draws(self, pilot: _Pilot, readings: Readings) -> None:
        changed = np.flatnonzero(readings.draw != pilot.target.readings.draw)
        if len(changed):
            raise InputError(findings.NOT_ITS_DRAW(name=self.setup.model._statistic_label(changed[0])))

    def _test_near_posterior(self, name: str, readings: Readings, pilot: _Pilot) -> Readings:
        """Half of the points get new latent draws, since those with weight are the ones that matched."""
        parameters = self.setup.model.prior.dim
        points = self._within_constraint(pilot.sampler.typical_points, count=PROBED_POINTS)
        stream = Stream(self.setup.settings.seed, name)
        scores = stream.normal(np.arange(PROBED_POINTS), parameters + len(self.layout))
        scores[:, :parameters] = points[:, :parameters]
        scores[::2, parameters + pilot.target.latent] = points[::2, parameters:]
        return self._match(name, scores, earlier=readings)

    def _match(self, name: str, scores: Array, *, earlier: Readings | None) -> Readings:
        plan = Matching(name, scores, earlier)
        stage = Stage(name, plan, size=1, typical_cost=MATCHING_COST, transform=Traced(self.layout, detailed=True))
        return self.driver.run(stage).rows[0]

    def _within_constraint(self, draw: Callable[[int], Array], *, count: int) -> Array:
        """The first draws of scores that meet the prior's constraint, if there are so many."""
        prior = self.setup.model.prior
        for size in (count, CONSTRAINT_TRIES):
            scores = draw(size)
            possible = prior.contains(theta_at(prior, scores))
            if possible.sum() >= count:
                break
        return scores[np.argsort(~possible, kind="stable")[:count]]


def _shrunk_scores(stream: Stream, dim: int, draw: int, factor: float, count: int) -> Array:
    return factor * stream.normal(np.arange(count), dim, draw)


def _draw_until_some_fit(sampler: AdaptiveSampler[PinnedPoints], budget: int) -> DrawnRound[PinnedPoints]:
    """From the prior, in ever larger rounds."""
    size = int(np.clip(PRIOR_DRAWS_SHARE * budget, LEAST_PRIOR_DRAWS, MOST_PRIOR_DRAWS))
    while not sampler.draw(size, Role.TRIAL).ess:
        affordable = (ALL_MISSES_SHARE * budget - sampler.spent) / sampler.cost
        if affordable < LEAST_PRIOR_DRAWS:
            raise InputError(findings.NO_DRAW_FITS(draws=sum(each.size for each in sampler.rounds)))
        size = int(min(2 * size, MOST_DRAFT, affordable))
    return sampler.rounds[-1]


def _best_first(rows: PinnedPoints) -> Array:
    """The points that have weight."""
    log_weights = rows.point_log_weights
    order = np.argsort(-log_weights, kind="stable")
    return rows.point[order[log_weights[order] > -np.inf]]


def _adapt(pilot: _Pilot) -> Iterator[Verdict]:
    adaptation = Adaptation(pilot.sampler, budget=pilot.budget - pilot.sampler.spent - pilot.climbing_cost)
    has_unknown_draws = len(pilot.target.latent) or pilot.target.plain_draws
    while not (adaptation.ready or adaptation.exhausted):
        adaptation.step()
        if has_unknown_draws and adaptation.is_slow:
            yield Verdict(findings.SLOW_TO_ADAPT(ess=adaptation.pooled_ess))


def _share_unfinished(draft: DrawnRound[PinnedPoints]) -> float:
    """Of the draws among the posterior's own, those whose likelihood was not found."""
    if not draft.rows.unfinished.any() or not draft.ess:
        return 0.0
    density = fitting.log_density(draft.proposal, draft.rows.point)
    least = weighted_quantiles(density[:, None], draft.weights, np.array([MATERIAL_WEIGHT])).item()
    return float(draft.rows.unfinished[density >= least].mean())
