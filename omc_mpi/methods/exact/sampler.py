"""Rounds of importance sampling in one chart, each drawn from what the ones before it have taught."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.methods.exact import fitting
from omc_mpi.methods.exact.charts import Chart
from omc_mpi.methods.exact.pilot import Survey, settle
from omc_mpi.methods.exact.proposal import Proposal
from omc_mpi.methods.exact.roots import anchor_plan
from omc_mpi.methods.exact.space import log_normal, transform
from omc_mpi.methods.exact.stencil import Stencil
from omc_mpi.numerics import weights
from omc_mpi.numerics.arrays import Array, Fields
from omc_mpi.numerics.sequences import make_points

PRIOR_SHARE = 0.04
PILOT_SHARE = 0.04
"""These two stay in every proposal, so that what a fit has missed can still be drawn."""
ANCHORS = 24
LEAST_THOROUGHNESS = np.array([1 / 16, 1 / 32])
"""The share of draws that get further starts: where the first found no root, and where it found one."""
PATIENCE, MOST_PATIENCE = 3, 24
SLOTS, MOST_SLOTS = 4, 64
NEGLIGIBLE = 0.005
SCATTERED = 0.05


Role = Literal["trial", "draft", "final"]
"""A trial is never shown as the posterior, because its chart may be losing mass."""


@dataclass(frozen=True)
class Outcome:
    proposal: Proposal
    fields: Fields
    role: Role
    patience: int

    @property
    def size(self) -> int:
        return len(self.fields["status"])

    @property
    def simulations(self) -> int:
        return int(self.fields["simulations"].sum())

    @property
    def log_weights(self) -> Array:
        """One for each draw."""
        return np.logaddexp.reduce(self.fields["log_weight"], axis=1)

    @property
    def ess(self) -> float:
        return weights.effective_size(weights.normalise(self.log_weights))

    @property
    def log_evidence(self) -> float:
        return float(special.logsumexp(self.log_weights) - np.log(self.size))

    @property
    def extra_shares(self) -> Array:
        """Each draw's normalised weight on roots that its first start did not find."""
        return weights.normalise(self.fields["log_weight"])[:, 1:].sum(axis=1)

    def mass(self, chosen: Array) -> float:
        """The share of the weight on these draws, or on these roots."""
        return float(weights.normalise(self.fields["log_weight"])[chosen].sum())


class Sampler:
    def __init__(self, driver: Driver, setup: Setup, survey: Survey, chart: Chart, number: int) -> None:
        self._driver, self._setup, self._survey, self.chart, self._number = driver, setup, survey, chart, number
        self._parameters = setup.model.prior.dim
        self._rng = np.random.default_rng([setup.settings.seed, number])
        self._pilot = fitting.around_landings(chart, self._parameters, survey.z, survey.jacobians)
        self._proposal = self._pilot.scaled(0.75)
        self._anchors = survey.z, survey.jacobians
        self._pattern = survey.pattern
        self._thoroughness = np.full(2, 1.0 if chart.folded or setup.settings.starts else 0.25)
        self.patience, self._slots = setup.settings.starts - 1 if setup.settings.starts else PATIENCE, SLOTS
        self.outcomes: list[Outcome] = []
        self.pooled_ess = 0.0
        self.tempered = True

    @property
    def cost(self) -> float:
        """The simulations that a draw of the next round is likely to take."""
        if not self.outcomes:
            return Stencil(self.chart.solved, self._pattern).cost + 15 * (1 + self._thoroughness[1] * self.patience)
        latest = self.outcomes[-1]
        return max(1.0, latest.simulations / latest.size * (1 + self.patience) / (1 + latest.patience))

    @property
    def simple(self) -> bool:
        """Several roots bring folds, where weights are unbounded. They and scattered modes are easily missed."""
        extra = [outcome.extra_shares.sum() for outcome in self.outcomes]
        several = np.average(extra, weights=[outcome.ess + 1e-9 for outcome in self.outcomes]) > 0.02
        return not (self.chart.folded or several or self.lonely_share() > SCATTERED)

    def lonely_share(self) -> float:
        """The landings that matter and that no other leads to. As many new searches would find something new."""
        if not self._pilot.parts:
            return 0.0
        z, jacobians = self._survey.z, self._survey.jacobians
        heights = np.array([part.log_ratio(z @ self.chart.drawn) for part in self._pilot.parts])
        own = heights.diagonal().copy()
        np.fill_diagonal(heights, -np.inf)
        # Lonely: several widths from every other landing, and too narrow for draws from the prior to hit often.
        lonely = (own - heights.max(axis=0) > 7 + 1.5 * len(self._pilot.parts[0].centre)) & (own > 4)
        _, lengths, normals = np.linalg.svd(jacobians, full_matrices=False)
        linear_evidence = (log_normal(transform(normals, z)) - np.log(lengths * self._setup.model.scale)).sum(axis=1)
        return float(np.mean(lonely & (linear_evidence > self.outcomes[-1].log_evidence + np.log(1e-3))))

    def run(self, size: int, role: Role) -> Outcome:
        settings, final = self._setup.settings, role == "final"
        name = "final" if final else f"chart-{self._number}-round-{len(self.outcomes) + 1}"
        size = size if final else settle(self._driver, name, size)
        seed = int(self._rng.integers(2**63))
        points = make_points(settings.sequence, self.chart.drawn.shape[1] + 2, seed, size).at(np.arange(size))
        a = self._proposal.draw(points)
        plan = self._survey.plan("weigh") | anchor_plan(self.chart, *self._anchors)
        plan |= {"name": name, "seed": seed, "solved": self.chart.solved, "drawn": self.chart.drawn}
        plan |= {"pattern": self._pattern, "thoroughness": self._thoroughness, "limit": settings.max_simulations}
        plan |= {"patience": self.patience, "slots": self._slots}
        carried = {"a": a, "log_proposal": self._proposal.log_density(a)}
        epsilon = None if role == "trial" else 0.0
        stage = Stage(name, plan, size, carried, epsilon, draft=not final, evidence=True, typical_cost=round(self.cost))
        self.outcomes.append(Outcome(self._proposal, self._driver.run(stage).fields, role, self.patience))
        return self.outcomes[-1]

    def adapt(self) -> None:
        """Refit the proposal to all the draws so far, and settle how hard to look for roots."""
        z, log_weights = self._pool()
        self.pooled_ess = weights.effective_size(weights.normalise(log_weights))
        if len(z) >= 10:
            least_ess = min(len(z) / 3, 40 + 15 * min(self.chart.drawn.shape[1], self._parameters + 2))
            a, (shares, power) = z @ self.chart.drawn, fitting.temper(log_weights, least_ess)
            self.tempered = power < 1
            fitted = fitting.fit(self.chart, self._parameters, a, shares, self._rng)
            prior_share = np.clip(self.lonely_share(), PRIOR_SHARE, 0.5)
            least_share = PILOT_SHARE * (3 if self.tempered else 1)
            self._proposal = fitting.blend(fitted, self._pilot, least_share, a, shares).scaled(1 - prior_share)
        self._adapt_search()

    def renew_anchors(self) -> None:
        """Add anchors from where the weight has turned out to lie. The pilot's stay, to lead to other roots."""
        z, log_weights = self._pool()
        if not len(z):
            return
        z = z[np.unique(weights.resample(fitting.temper(log_weights, ANCHORS)[0], ANCHORS, self._rng))]
        name, cost = f"anchors-{len(self.outcomes)}", self._survey.jacobian_cost + 1
        stage = Stage(name, self._survey.plan("anchor"), len(z), {"z": z}, typical_cost=cost)
        jacobians = self._driver.run(stage).fields["jacobian"]
        sound = np.isfinite(jacobians).all(axis=(1, 2))
        self._anchors = np.vstack([self._survey.z, z[sound]]), np.vstack([self._survey.jacobians, jacobians[sound]])
        self._pattern = self._pattern | (jacobians[sound] != 0).any(axis=0)

    def _pool(self) -> tuple[Array, Array]:
        """The roots of all rounds, weighed as draws from the mixture of those rounds' proposals."""
        log_weights = np.concatenate([outcome.log_weights for outcome in self.outcomes])
        source = np.repeat(np.arange(len(self.outcomes)), [outcome.size for outcome in self.outcomes])
        found = log_weights > -np.inf
        z = np.concatenate([outcome.fields["z"] for outcome in self.outcomes])[found]
        densities = np.array([outcome.proposal.log_density(z @ self.chart.drawn) for outcome in self.outcomes])
        mixed = special.logsumexp(densities + np.log(np.bincount(source))[:, None], axis=0)
        return z, log_weights[found] + densities[source[found], np.arange(len(z))] - mixed

    def _adapt_search(self) -> None:
        latest = self.outcomes[-1]
        if latest.mass(latest.fields["crowded"]) > 0:
            self._slots = min(4 * self._slots, MOST_SLOTS)
        if self._setup.settings.starts:
            return
        if latest.role != "trial" and latest.mass(latest.fields["late"]) > NEGLIGIBLE:
            self.patience = min(2 * self.patience, MOST_PATIENCE)
        # The variance for a given cost is least when the share goes as the root of the weight at stake per draw.
        draws, stakes = np.zeros((2, 2))
        for outcome in self.outcomes:
            solved = (outcome.fields["log_weight"][:, 0] > -np.inf).astype(int)
            draws += outcome.ess * np.bincount(solved, minlength=2) / outcome.size
            stakes += outcome.ess * np.bincount(solved, outcome.extra_shares, minlength=2)
        least = 0.25 if self.chart.folded else LEAST_THOROUGHNESS
        self._thoroughness = np.clip(3 * np.sqrt(stakes / (draws + 1e-9)), least, 1)
