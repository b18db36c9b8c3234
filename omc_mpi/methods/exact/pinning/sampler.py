"""Adaptive importance sampling of θ and the latent draws, once the observed draws are pinned."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference import fitting
from omc_mpi.inference.mixture import Mixture
from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.methods.exact.pinning.likelihood import Likelihood, PinnedRound, Weighed
from omc_mpi.methods.exact.pinning.survey import PeakSurvey
from omc_mpi.methods.exact.solving.checks import MATERIAL, NEAR_THE_CUT
from omc_mpi.methods.exact.solving.roots import Draws
from omc_mpi.methods.exact.solving.schedule import final_size
from omc_mpi.methods.exact.solving.space import REACH
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.sequences import make_points
from omc_mpi.numerics.weights import effective_size, normalise, resample, weighted_quantiles
from omc_mpi.results import findings

NOMINAL_BUDGET = 200_000  # Stands in for the budget of a run that has none.
FIRST_DRAWS, FIRST_SHARE = (32, 512), 0.02  # From the prior: the least and most, and their share of the budget.
BLIND_SHARE = 0.25  # Of the budget, after which draws from the prior that all miss the data are given up.
BROAD = 0.1  # The efficiency of draws from the prior at which the posterior needs no search.
SURVEY_SHARE = 0.45  # At most. One mode takes a third of that, or less.
ADAPTED_SHARE, ADAPTING_SHARE = 0.3, 0.7  # Of that: the drafts end here, or here while the fit is still poor.
SLOW_SHARE = 0.2  # Of the same: drafts that are still tempered by now may never get there.
LEAST_DRAFT, DRAWS_PER_DIMENSION, TELLING_DRAFT, MOST_DRAFT = 100, 25, 500, 10_000
DRAFT_SHARE = 0.08  # Of what the survey leaves, for one draft at most.
FEW_LATENT = 4  # Latent directions that the data inform, beyond one for each parameter: a guess that sizes the drafts.
POOLED = 4  # The last rounds, which a fit is made to.
FIT_ESS, FIT_ESS_PER_DIMENSION = 20, 10
SETTLED_ESS_PER_DIMENSION = 150
GOOD_EFFICIENCY, PROGRESS = 0.7, 1.1
PRIOR_SHARE, SURVEY_KEEPS = 0.03, 0.04  # These stay in every proposal, so that what a fit has missed can be drawn.


@dataclass(frozen=True)
class Draft:
    proposal: Mixture
    rows: Weighed
    cost: float  # Simulations per draw.

    @property
    def weights(self) -> Array:
        return normalise(self.rows.log_weight[:, 0])

    @property
    def efficiency(self) -> float:
        return effective_size(self.weights) / len(self.rows)

    @property
    def unknown_share(self) -> float:
        """Of the draws among the posterior's own, those whose weight was not found."""
        if not self.rows.unfinished.any() or not self.efficiency:
            return 0.0
        density = fitting.log_density(self.proposal, self.rows.a)
        among = density >= weighted_quantiles(density[:, None], self.weights, np.array([MATERIAL])).item()
        return float(self.rows.unfinished[among].mean())


class PinnedSampler:
    def __init__(self, setup: Setup, driver: Driver, likelihood: Likelihood, label: str) -> None:
        self.setup, self.driver, self.likelihood, self.label = setup, driver, likelihood, label
        self.parameters = setup.model.prior.dim
        self.dim, self.rng = self.parameters + len(likelihood.latent), np.random.default_rng(setup.settings.seed)
        self.budget = driver.remember(f"{label}-budget", driver.remaining or NOMINAL_BUDGET)
        self.drafts: list[Draft] = []
        self.proposal, self._modes, self.spent, self._unsaturated = Mixture(), Mixture(), 0, False

    def survey(self) -> None:
        """Draw from the prior; and unless that is already near the posterior, climb to its modes."""
        size = int(np.clip(FIRST_SHARE * self.budget, *FIRST_DRAWS))
        while not self._draw(size, shown=False).efficiency:
            if (room := (BLIND_SHARE * self.budget - self.spent) / self.drafts[-1].cost) < FIRST_DRAWS[0]:
                raise InputError(findings.NO_DRAW_FITS(draws=sum(len(draft.rows) for draft in self.drafts)))
            size = int(min(2 * size, MOST_DRAFT, room))
        first = self.drafts[-1]
        if first.efficiency < BROAD:
            survey = PeakSurvey(
                self.setup, self.driver, self.label, self.likelihood, SURVEY_SHARE * self.budget, first.cost
            )
            order = np.argsort(-first.rows.log_weight[:, 0], kind="stable")
            self._modes = survey.find_modes(first.rows.a[order[first.rows.log_weight[order, 0] > -np.inf]])
            self.spent, self._unsaturated = self.spent + survey.spent, not survey.saturated
            self.driver.report(findings.CLIMBED(starts=survey.starts, modes=survey.count, spent=survey.spent))
        self.proposal = (
            fitting.with_tails(self._modes) * (1 - PRIOR_SHARE) if self._modes.components else self._refit()[0]
        )

    def typical(self, count: int) -> Array:
        """Points near the posterior, as far as it is known."""
        if len(self.drafts) > 1 and (latest := self.drafts[-1]).efficiency:
            return latest.rows.a[resample(latest.weights, count, self.rng)]
        uniform = self.rng.random((count, self.dim + 2))
        return self.proposal.draw(
            self.proposal.choose(uniform[:, 0] * sum(self.proposal.shares)), uniform[:, 2:], uniform[:, 1]
        )

    def adapt(self) -> None:
        """Ever larger drafts, until the proposal is good, stops getting better, or has had its share of the budget."""
        if self._unsaturated:
            self.driver.report(findings.MORE_MODES())
        dim, surveyed, best = min(self.dim, 2 * self.parameters + FEW_LATENT), self.spent, 0.0
        wanted, left = float(max(LEAST_DRAFT, DRAWS_PER_DIMENSION * dim)), self.budget - surveyed
        hopeful = not (len(self.likelihood.latent) or self.likelihood.plain_draws)
        while True:
            most = min(MOST_DRAFT, max(LEAST_DRAFT, DRAFT_SHARE * left / self.drafts[-1].cost))
            draft = self._draw(int(min(wanted, most)))
            size, efficiency = len(draft.rows), draft.efficiency
            self.driver.report(findings.ADAPTING(number=len(self.drafts) - 1, ess=efficiency * size, size=size))
            # A small draft seldom meets the large weights of a skewed tail, and so looks better than it is.
            if efficiency > GOOD_EFFICIENCY and size >= min(most, TELLING_DRAFT):
                return
            proposal, ess = self._refit()
            self.proposal = self.proposal if efficiency > GOOD_EFFICIENCY else proposal
            hopeful |= ess >= self._fit_ess  # After a fair fit, a low ESS is only one large weight.
            if not hopeful and self.spent - surveyed > SLOW_SHARE * left:
                self.driver.report(findings.SLOW_TO_ADAPT(ess=ess))
            levelled = efficiency < PROGRESS * best and ess > SETTLED_ESS_PER_DIMENSION * dim
            unripe = ess < self._fit_ess or efficiency < BROAD
            if levelled or self.spent - surveyed > (ADAPTING_SHARE if unripe else ADAPTED_SHARE) * left:
                return
            wanted, best = wanted * (1 + min(ess / self._fit_ess, 1)), max(best, efficiency)

    def finish(self) -> None:
        latest = self.drafts[-1]
        if (share := latest.unknown_share) > MATERIAL:
            self.driver.report(findings.UNINVERTED(share=share))
        final = self._draw(
            final_size(self.driver, self.setup.settings.particles, latest.efficiency, latest.cost), "final"
        )
        extreme = (np.abs(final.rows.a).max(axis=1) > NEAR_THE_CUT) | final.rows.beyond
        if (share := final.weights[extreme].sum()) > MATERIAL:
            self.driver.report(findings.CUT_OFF(share=share, reach=REACH))

    @property
    def _fit_ess(self) -> int:
        return FIT_ESS + FIT_ESS_PER_DIMENSION * min(self.dim, 2 * self.parameters + 2 * FEW_LATENT)

    def _draw(self, size: int, name: str = "", shown: bool = True) -> Draft:
        label, seed = name or f"{self.label}-draft{len(self.drafts)}", int(self.rng.integers(2**63))
        size = size if name else self.driver.remember(label, size)
        points = make_points(self.setup.settings.sequence, self.dim + 2, seed, size).at(np.arange(size))
        a = self.proposal.draw(self.proposal.choose(points[:, 0]), points[:, 2:], points[:, 1])
        draws, cost = Draws(a, fitting.log_density(self.proposal, a)), self.drafts[-1].cost if self.drafts else 3
        epsilon = 0.0 if shown else None
        result = self.driver.run(
            Stage(label, PinnedRound(label, self.likelihood), size, draws, epsilon, not name, True, round(cost))
        )
        self.drafts.append(Draft(self.proposal, result.rows, max(result.spent / size, 1.0)))
        self.spent += result.spent
        return self.drafts[-1]

    def _refit(self) -> tuple[Mixture, float]:
        """A proposal for the last drafts' weighted draws, and the ESS of those."""
        drafts = self.drafts[-POOLED:]
        rows = Weighed.join([draft.rows for draft in drafts])
        a, sizes = rows.a[rows.log_weight[:, 0] > -np.inf], [len(draft.rows) for draft in drafts]
        log_weights = fitting.pool([draft.proposal for draft in drafts], sizes, a, rows.log_weight[:, 0])
        if len(a) < FIT_ESS:
            return self.proposal, 0.0
        weights, _ = fitting.temper(log_weights, min(len(a) / 3, self._fit_ess))
        fitted = fitting.fit(np.eye(self.parameters, self.dim), a, weights, self.rng)
        fitted = fitting.blend(fitted, self._modes, SURVEY_KEEPS, a, weights) if self._modes.components else fitted
        return fitting.with_tails(fitted) * (1 - PRIOR_SHARE), effective_size(normalise(log_weights))
