"""A pilot that pins: it surveys, audits the pins where the posterior lies, adapts, and draws the final round."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference import fitting
from omc_mpi.inference.outlook import budget_to_start_again, tell_if_short
from omc_mpi.inference.stages import Driver, Setup
from omc_mpi.inference.verdicts import NOMINAL_BUDGET, Judged, Verdict
from omc_mpi.methods.exact.adaptation import GOOD_EFFICIENCY, MOST_DRAFT, Adaptation
from omc_mpi.methods.exact.pinning import pricing
from omc_mpi.methods.exact.pinning.inspection import AUDIT_COST, Inspector
from omc_mpi.methods.exact.pinning.matching import MATCHING_COST
from omc_mpi.methods.exact.pinning.modes.landscape import Landscape
from omc_mpi.methods.exact.pinning.modes.survey import PeakSurvey
from omc_mpi.methods.exact.pinning.probing import PROBED_POINTS
from omc_mpi.methods.exact.pinning.program import Program
from omc_mpi.methods.exact.pinning.target import PinnedPoints, PinnedTarget
from omc_mpi.methods.exact.pinning.tuning import Tuner
from omc_mpi.methods.exact.reopening import Tenure
from omc_mpi.methods.exact.sampler import POOR_EFFICIENCY, AdaptiveSampler, DrawnRound, Role
from omc_mpi.methods.exact.target import MATERIAL_WEIGHT
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.weights import weighted_quantiles
from omc_mpi.results import findings

KNOWN_STARTS = 2  # From the best points of a pilot that is reopened.
FINE_COST_FACTOR = 1.5  # A climb needs the integrals over groups to more digits than a draw does.
FAIR_EFFICIENCY = 0.4  # ESS per draw, like the next.
OFF_CENTRE_EFFICIENCY = 0.2  # A first draft with less may have missed the bulk of its mode.

LEAST_PRIOR_DRAWS = 32
MOST_PRIOR_DRAWS = 512
MOST_AUDITED_DRAWS = 64  # They all but surely meet a path that a tenth of the simulations take.
# Shares of the budget.
PRIOR_DRAWS_SHARE = 0.02
AUDIT_SHARE = 0.04
ALL_MISSES_SHARE = 0.25  # After this, draws from the prior that all miss the data are given up.
CENTRING_SHARE = 0.5  # Of what is left for the drafts and the final round, at most.
CLIMBING_SHARE = 0.45  # At most. One mode takes a third of that, or less.


@dataclass
class Pilot:
    """One try at the posterior, under one budget, on the assumption that the target's program is right."""

    setup: Setup
    driver: Driver
    inspector: Inspector
    label: str
    target: PinnedTarget

    def __post_init__(self) -> None:
        self.tenure = Tenure(self.setup, self.driver, self.label)
        self.driver = self.tenure.driver
        left = self.driver.remaining
        self._budget = self.driver.remember("left", NOMINAL_BUDGET if left is None else left)

    def prepare(self, legacy: DrawnRound[PinnedPoints] | None) -> Judged[Program]:
        """Draw from the prior, and climb to the modes. Returns the program as it has turned out to be.

        The `legacy` is the last draft of a pilot that this one reopens.
        """
        self.target, cost = yield from pricing.affordable(self.setup, self.driver, self.target, budget=self._budget)
        rng = np.random.default_rng(self.setup.settings.seed)
        sampler = AdaptiveSampler(self.setup, self.driver, self.target, "sample", rng, cost=cost)
        self._sampler = sampler
        first = _draw_until_some_fit(sampler, self._budget)
        self.setup.model._kept.require_steady(first.rows.kept[first.rows.point_log_weights > -np.inf])
        self._prior_rounds = len(sampler.rounds)
        strays = first.rows.point[first.rows.strayed]
        if len(strays):
            return (yield from self.inspector.with_strays(f"{self.label}.strays", self.target, strays))

        tell_if_short(self.setup.settings, self.driver, cost_per_ess=sampler.cost)
        starts = _best_first(first.rows)
        self._improve(Tuner(self.driver, self._budget).before_climbing(self.target, starts))
        if legacy is not None and legacy.rows.point.shape[1] != sampler.dim:  # This budget pays for groups.
            legacy = None
        if legacy is not None:
            starts = np.vstack([_best_first(legacy.rows)[:KNOWN_STARTS], starts])
        cost = sampler.cost * (FINE_COST_FACTOR if self.target.grouping else 1)
        landscape = Landscape(self.driver, self.target, cost, allowance=CLIMBING_SHARE * self._budget)
        survey = PeakSurvey(self.setup, landscape)
        self._survey = survey
        near_the_prior = first.efficiency >= POOR_EFFICIENCY
        yield from survey.find_modes(starts, near_the_prior=near_the_prior)
        self._describe_search(survey)
        sampler.start_from(survey.mixture())
        # The modes are better than a fit to few draws, unless they leave out the latent draws.
        worth_a_fit = near_the_prior and (len(self.target.latent) or first.ess >= sampler.wanted_fit_ess)
        if worth_a_fit or not sampler.modes.components:
            sampler.refit()
        if legacy is not None and legacy.efficiency >= POOR_EFFICIENCY:
            sampler.proposal = sampler.proposal * 0.5 + legacy.proposal * 0.5
        return (yield from self._audit("proof", size=PROBED_POINTS, match_again=True))

    def sample(self, program: Program) -> Judged[DrawnRound[PinnedPoints] | None]:
        """Gives the posterior; or else its last draft, if it is poor and the budget now pays for a better pilot."""
        sampler = self._sampler
        tuner = Tuner(self.driver, self._budget)
        self._improve(tuner.near_posterior(replace(self.target, program=program), sampler.typical_points))
        self._describe(program)
        if tuner.misses_modes(self.target, sampler.typical_points):
            self.driver.report(findings.GROUP_MODES())
        reopened = False
        try:
            adaptation = Adaptation(sampler, budget=self._budget - sampler.spent - self._survey.spent)
            yield from self._adapt(adaptation)
            if self._survey.finds_more_from(_best_first(sampler.rounds[-1].rows)):
                sampler.add_modes(self._survey.mixture())
                yield from self._adapt(adaptation)
            yield from self._check_before_the_final_round()
            latest = sampler.rounds[-1]
            is_good = self._survey.is_thorough and latest.efficiency > GOOD_EFFICIENCY
            reopened = self.tenure.is_outgrown and not is_good
            if reopened:
                self.tenure.pass_over()
                return latest
            sampler.draw_final(latest.efficiency)
            return None
        finally:  # A run that is cut short needs its warnings too.
            if not reopened:
                self._report_doubts()

    def _improve(self, target: PinnedTarget) -> None:
        self.target = target
        self._sampler.target = target

    def _report_doubts(self) -> None:
        for finding in self._survey.doubts(seeded=self.inspector.draws.hands_out_a_seed):
            self.driver.report(finding)
        self._sampler.report_doubts()

    def _describe_search(self, survey: PeakSurvey) -> None:
        if not survey.starts:
            self.driver.report(findings.NO_BUDGET_TO_CLIMB(budget=round(survey.fair_cost / CLIMBING_SHARE, -2)))
            return
        self.driver.report(findings.CLIMBED(starts=survey.starts, modes=survey.count, spent=survey.spent))
        if survey.spent > survey.allowance and not (survey.saturated or self.tenure.is_outgrown):
            self.driver.report(findings.SEARCH_CUT_SHORT(budget=budget_to_start_again(self.setup.settings)))

    def _describe(self, program: Program) -> None:
        readings = program.readings
        latent = len(program.unpinned_columns())
        self.driver.report(findings.PINNED(pinned=int(readings.pinned.sum()), statistics=len(readings), latent=latent))
        if self.target.grouping:
            self.driver.report(findings.GROUPED(draws=self.target.grouped, groups=len(self.target.grouping.groups)))
        if len(program.branches) > 1:
            self.driver.report(findings.BRANCHES(count=len(program.branches)))
        if program.has_hidden_noise or self.inspector.draws.hands_out_a_seed:
            self.driver.report(findings.HIDDEN_NOISE())

    def _adapt(self, adaptation: Adaptation[PinnedPoints]) -> Iterator[Verdict]:
        has_unknown_draws = len(self.target.program.unpinned_columns()) or self.target.has_plain_noise
        # Where all of them are integrated out, the proposal has only θ to learn, as any other method has.
        fair = FAIR_EFFICIENCY if len(self.target.latent) or self.target.has_plain_noise else POOR_EFFICIENCY
        while True:
            draft = adaptation.step()
            rows = draft.rows
            if rows.strayed.any():
                yield Verdict(findings.STRAYED(count=int(rows.strayed.sum()), size=len(rows)), lasting=False)
            if adaptation.drafts == 1 and draft.efficiency < OFF_CENTRE_EFFICIENCY:
                self._centre(adaptation)
            lacks_only_draws = draft.efficiency >= fair  # As any other method would.
            if has_unknown_draws and adaptation.is_slow and not lacks_only_draws:
                slow = findings.SLOW_TO_ADAPT(ess=adaptation.pooled_ess)
                yield from adaptation.giving_way(Verdict(slow, cost_per_ess=adaptation.cost_per_ess))
            if adaptation.ready or adaptation.exhausted:
                return

    def _centre(self, adaptation: Adaptation[PinnedPoints]) -> None:
        before = self._survey.spent
        if self._survey.finds_the_mass_elsewhere(CENTRING_SHARE * adaptation.budget):
            self._sampler.start_from(self._survey.mixture())
        adaptation.budget -= self._survey.spent - before

    def _check_before_the_final_round(self) -> Iterator[Verdict]:
        cost = AUDIT_COST + 2 * self.target.program.readings.cost.max()
        size = int(np.clip(AUDIT_SHARE * self._budget / cost, PROBED_POINTS, MOST_AUDITED_DRAWS))
        matched_elsewhere = self._sampler.rounds[self._prior_rounds].efficiency < GOOD_EFFICIENCY
        match_again = matched_elsewhere and size * AUDIT_COST > MATCHING_COST
        checked = yield from self._audit("last-proof", size=size, match_again=match_again)
        if not checked.pins_like(self.target.program):
            changed = checked.readings.kind != self.target.program.readings.kind
            name = self.setup.model._statistic_label(changed.argmax())
            raise InputError(findings.NOT_ITS_DRAW(name=name) if changed.any() else findings.DRAWS_VARY())
        unknown = _share_unfinished(self._sampler.rounds[-1])
        if unknown > MATERIAL_WEIGHT:
            yield Verdict(findings.UNINVERTED(share=unknown))

    def _audit(self, name: str, *, size: int, match_again: bool) -> Judged[Program]:
        draw = self._sampler.typical_points
        return self.inspector.near_posterior(
            f"{self.label}.{name}", self.target, draw, size=size, match_again=match_again
        )


def _draw_until_some_fit(sampler: AdaptiveSampler[PinnedPoints], budget: int) -> DrawnRound[PinnedPoints]:
    """From the prior, in ever larger rounds. A simulation that strays ends them too."""
    size = int(
        np.clip(PRIOR_DRAWS_SHARE * budget * pricing.USUAL_COST / sampler.cost, LEAST_PRIOR_DRAWS, MOST_PRIOR_DRAWS)
    )
    while True:
        # A tiny budget may pay for no more. So few draws are never shown without a warning.
        trial = sampler.draw(size, Role.DRAFT if size == LEAST_PRIOR_DRAWS else Role.TRIAL)
        if trial.ess or trial.rows.strayed.any():
            return trial
        affordable = (ALL_MISSES_SHARE * budget - sampler.spent) / sampler.cost
        if affordable < LEAST_PRIOR_DRAWS:
            raise InputError(findings.NO_DRAW_FITS(draws=sum(each.size for each in sampler.rounds)))
        size = int(min(2 * size, MOST_DRAFT, affordable))


def _best_first(rows: PinnedPoints) -> Array:
    """The points that have weight."""
    log_weights = rows.point_log_weights
    order = np.argsort(-log_weights, kind="stable")
    return rows.point[order[log_weights[order] > -np.inf]]


def _share_unfinished(draft: DrawnRound[PinnedPoints]) -> float:
    """Of the draws among the posterior's own, those whose likelihood was not found."""
    if not draft.rows.unfinished.any() or not draft.ess:
        return 0.0
    density = fitting.log_density(draft.proposal, draft.rows.point)
    least = weighted_quantiles(density[:, None], draft.weights, np.array([MATERIAL_WEIGHT])).item()
    return float(draft.rows.unfinished[density >= least].mean())
