"""Adaptive importance sampling of any target, from a mixture of Student t laws, some bent, beside the prior.

Each proposal is fitted to the weighted draws before it (Cappé et al. 2008), which are pooled as in adaptive multiple
importance sampling (Cornuet et al. 2012). Only the final round makes the posterior, so the fitting cannot bias it.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Generic

import numpy as np
from scipy import special

from omc_mpi.inference import fitting, sieving
from omc_mpi.inference.mixture import Mixture
from omc_mpi.inference.outlook import budget_to_start_again, tell_if_short
from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.methods.exact.target import Proposed, Target, W
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import ABSENT
from omc_mpi.numerics.sequences import make_points
from omc_mpi.numerics.weights import effective_size, normalise, resample
from omc_mpi.results import findings
from omc_mpi.settings import MAX_PARTICLES

PRIOR_SHARE = 0.03  # It stays in every proposal, so that what a fit has missed can be drawn.
POOLED_ROUNDS = 4  # The last ones, which a fit is made to.
LEAST_FIT_ESS = 20
FIT_ESS_PER_DIMENSION = 10
FITTED_LATENT = 8  # Directions beyond two for each parameter that a fit is expected to need.
LEAST_EFFICIENCY = 1e-3  # ESS per draw, like the next.
POOR_EFFICIENCY = 0.1
FOUND_ESS = 200  # Of one round. It shows that the proposal has found the posterior, in any dimension.
# Draws for each effective one that a fit wants.
LEAST_RECOVERY = 10  # With fewer left, poor drafts seldom recover.
FAIR_RECOVERY = 40
# Drafts overstate the ESS, and understate the cost a little.
FINAL_SURPLUS = 1.3
SPENDABLE_SHARE = 0.98
FINAL_STAGE = "final"


class Role(IntEnum):
    TRIAL = 0  # Never shown as the posterior.
    DRAFT = 1  # Shown if the run stops before a better round.
    FINAL = 2


@dataclass(frozen=True)
class DrawnRound(Generic[W]):
    role: Role
    target: Target[W]
    proposal: Mixture
    rows: W
    spent: int

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def weights(self) -> Array:
        return normalise(self.rows.point_log_weights)

    @property
    def ess(self) -> float:
        return effective_size(self.weights)

    @property
    def efficiency(self) -> float:
        return self.ess / self.size

    @property
    def log_target(self) -> Array:
        """The prior times the likelihood, at each point of a draft."""
        return self.rows.point_log_weights + fitting.log_density(self.proposal, self.rows.point)

    @property
    def log_evidence(self) -> float:
        return float(special.logsumexp(self.rows.point_log_weights) - np.log(self.size))


@dataclass(frozen=True)
class PooledDraws(Generic[W]):
    """The draws of the last rounds that have weight, as one sample."""

    rounds: list[DrawnRound[W]]
    points: Array
    log_weights: Array

    @property
    def size(self) -> int:
        return sum(each.size for each in self.rounds)

    @property
    def log_target(self) -> Array:
        heights = np.concatenate([each.log_target for each in self.rounds])
        return heights[heights > -np.inf]

    @property
    def proposal(self) -> Mixture:
        """What they were drawn from, together."""
        return sum((each.proposal * (each.size / self.size) for each in self.rounds), Mixture())


@dataclass
class AdaptiveSampler(Generic[W]):
    """Between rounds its owner may improve the `target`, as long as that leaves the posterior as it is."""

    setup: Setup
    driver: Driver
    target: Target[W]
    label: str  # Names its stages.
    rng: np.random.Generator
    cost: float  # The simulations that a draw of the next round is likely to take.
    prior_share: float = PRIOR_SHARE

    def __post_init__(self) -> None:
        self.rounds: list[DrawnRound[W]] = []
        self.proposal = Mixture()
        self.modes = Mixture()
        self._lesson: fitting.Sample | None = None
        self._moves_spent: list[int] = []
        self._advised_budget = 0
        self._parameter_axes = self.target.parameter_axes(self.setup.model.prior.dim)
        self.parameters, self.dim = self._parameter_axes.shape

    @property
    def spent(self) -> int:
        return sum(each.spent for each in self.rounds) + sum(self._moves_spent)

    @property
    def wanted_fit_ess(self) -> int:
        """Weights are tempered until they have this ESS, since a fit to fewer would be too narrow."""
        return LEAST_FIT_ESS + FIT_ESS_PER_DIMENSION * min(self.dim, 2 * self.parameters + FITTED_LATENT)

    def start_from(self, modes: Mixture) -> None:
        """Propose around the modes that a survey has found."""
        self.modes = modes
        self.proposal = self._with_safeguards(modes)

    def add_modes(self, modes: Mixture) -> None:
        """In place of those that were known. They get half of the next proposal, so that a new one is tried."""
        self.modes = modes
        self.proposal = self.proposal * 0.5 + self._with_safeguards(modes) * 0.5

    def give_prior(self, share: float) -> None:
        """This share of the present proposal, and of later ones."""
        self.proposal *= (1 - share) / (1 - self.prior_share)
        self.prior_share = share

    def draw(self, size: int, role: Role) -> DrawnRound[W]:
        """Run one round from the present proposal."""
        name = FINAL_STAGE
        if role is not Role.FINAL:
            name = f"{self.label}-draft{len(self.rounds)}"
            size = self.driver.remember(name, size)
        stage = Stage(
            name,
            replace(self.target, label=name),
            size,
            self._propose_sieved(size) if role is Role.FINAL else self._propose(size),
            epsilon=None if role is Role.TRIAL else 0.0,
            draft=role is not Role.FINAL,
            evidence=True,
            typical_cost=round(self.cost),
            transform=self.target.transform,
        )
        result = self.driver.run(stage)
        self.cost = max(result.spent / size, 1.0)
        self.rounds.append(DrawnRound(role, result.plan, self.proposal, result.rows, result.spent))
        return self.rounds[-1]

    def weigh(self, points: Array) -> W:
        """Run a stage that is no round. Its weights are the prior times the likelihood."""
        name = f"{self.label}-moves{len(self._moves_spent)}"
        carried = Proposed(points, log_proposal=np.zeros(len(points)))
        plan = replace(self.target, label=name)
        stage = Stage(name, plan, len(points), carried, typical_cost=round(self.cost), transform=plan.transform)
        result = self.driver.run(stage)
        self.cost = max(result.spent / len(points), 1.0)
        self._moves_spent.append(result.spent)
        return result.rows

    def draw_final(self, efficiency: float) -> DrawnRound[W]:
        """`particles` draws; but a budget is spent on bringing the ESS up to that number."""
        size = self.setup.settings.particles
        if self.driver.remaining is not None:
            wanted = FINAL_SURPLUS * size / max(efficiency, LEAST_EFFICIENCY)
            affordable = SPENDABLE_SHARE * self.driver.remaining / self.cost
            size = int(max(1, min(wanted, affordable, MAX_PARTICLES)))
        if not self.tell_if_lost(efficiency):
            tell_if_short(self.setup.settings, self.driver, cost_per_ess=self.cost / max(efficiency, LEAST_EFFICIENCY))
        saved = self.driver.begun(FINAL_STAGE, epsilon=0.0)
        return self.draw(max(size, saved), Role.FINAL)

    def pool(self) -> PooledDraws[W]:
        rounds = self.rounds[-POOLED_ROUNDS:]
        log_weights = np.concatenate([each.rows.point_log_weights for each in rounds])
        points = np.concatenate([each.rows.point for each in rounds])[log_weights > -np.inf]
        proposals = [each.proposal for each in rounds]
        sizes = [each.size for each in rounds]
        return PooledDraws(rounds, points, fitting.pool(proposals, sizes, points, log_weights))

    def fit_to(self, points: Array, log_weights: Array, log_target: Array = ABSENT) -> None:
        """Make the proposal like these weighted points, unless they are too few."""
        if len(points) < LEAST_FIT_ESS:
            return
        weights = fitting.temper(log_weights, least_ess=min(len(points) / 3, self.wanted_fit_ess))
        sample = fitting.Sample(points, weights, log_target)
        if self._lesson is not None:
            sample = self._lesson.joined(replace(sample, weights=normalise(log_weights)))
        fitted = fitting.fit(self._parameter_axes, self.modes, sample, self.rng)
        self.proposal = self._with_safeguards(fitting.with_moves(fitted, points, normalise(log_weights)))

    def learn_from(self, lesson: fitting.Sample) -> None:
        """Make the proposal like these particles, which later fits take in too."""
        self._lesson = lesson
        self.proposal = self._with_safeguards(fitting.fit(self._parameter_axes, self.modes, lesson, self.rng))

    def refit(self) -> float:
        """Fit the proposal to the last rounds. Returns the ESS of their draws together."""
        pool = self.pool()
        self.fit_to(pool.points, pool.log_weights, pool.log_target)
        return effective_size(normalise(pool.log_weights))

    def typical_points(self, count: int) -> Array:
        """Near the posterior, as far as it is known."""
        latest = self.rounds[-1]
        if len(self.rounds) > 1 and latest.ess:
            return latest.rows.point[resample(latest.weights, count, self.rng)]
        uniform = self.rng.random((count, self.dim + 2))
        uniform[:, 0] *= sum(self.proposal.shares)  # So that none comes from the prior.
        return self._points_at(uniform)

    def report_doubts(self) -> None:
        """Of the final round; or, if the run was cut short, of the best draft, which may be shown in its place."""
        if self._shown:
            best = max(self._shown, key=lambda each: (each.role, each.ess))
            for finding in best.target.doubts(best.rows):
                self.driver.report(finding)
        if self._are_lost(self._shown) or self._are_lost([each for each in self.rounds if each.role is Role.FINAL]):
            self.driver.report(findings.FAR_OFF(budget=self._advised_budget or self._budget_to_recover))

    def tell_if_lost(self, efficiency: float) -> bool:
        """Once, as soon as what is left of the budget can neither mend poor drafts nor make up for them."""
        draws = np.inf if self.driver.remaining is None else self.driver.remaining / self.cost
        is_hopeless = draws < LEAST_RECOVERY * self.wanted_fit_ess and draws * efficiency < self._found_ess
        if not (self._are_lost(self._shown) and is_hopeless):
            return False
        if not self._advised_budget:
            self._advised_budget = self._budget_to_recover
            self.driver.report(findings.LIKELY_FAR_OFF(budget=self._advised_budget))
        return True

    @property
    def _shown(self) -> list[DrawnRound[W]]:
        return [each for each in self.rounds if each.role is not Role.TRIAL]

    @property
    def _found_ess(self) -> int:
        return min(self.wanted_fit_ess, FOUND_ESS)

    def _are_lost(self, rounds: list[DrawnRound[W]]) -> bool:
        """A poor proposal may lie beside the posterior, and then its ESS says nothing of the error."""
        sizes = [each.ess for each in rounds]
        is_poor = sum(sizes) < POOR_EFFICIENCY * sum(each.size for each in rounds)
        return is_poor and max(sizes) < self._found_ess

    @property
    def _budget_to_recover(self) -> int:
        return budget_to_start_again(self.setup.settings, further_cost=FAIR_RECOVERY * self.wanted_fit_ess * self.cost)

    def _with_safeguards(self, mixture: Mixture) -> Mixture:
        return fitting.with_tails(mixture) * (1 - self.prior_share)

    def _propose(self, size: int) -> Proposed:
        seed = int(self.rng.integers(2**63))
        sequence = make_points(self.setup.settings.sequence, self.dim + 2, seed, size)
        points = self._points_at(sequence.at(np.arange(size)))
        return Proposed(points, fitting.log_density(self.proposal, points))

    def _propose_sieved(self, size: int) -> Proposed:
        sieve = self._sieve() if self.rounds and self.dim <= sieving.MOST_SIEVED_DIMENSIONS else None
        if sieve is None:
            return self._propose(size)
        seed = int(self.rng.integers(2**63))
        sequence = make_points(self.setup.settings.sequence, self.dim + 3, seed, sieving.most_candidates(size))

        def candidates(numbers: Array) -> tuple[Array, Array]:
            uniform = sequence.at(numbers)
            return self._points_at(uniform[:, :-1]), uniform[:, -1]

        return Proposed(*sieve.draw(candidates, size))

    def _sieve(self) -> sieving.Sieve | None:
        rounds = self.rounds[-POOLED_ROUNDS:]
        points = np.concatenate([each.rows.point for each in rounds])
        log_target = np.concatenate([each.log_target for each in rounds])
        log_drawn = np.logaddexp.reduce(
            [fitting.log_density(each.proposal, points) + np.log(each.size) for each in rounds]
        )
        return sieving.sieve_for(self.proposal, points, log_target=log_target, log_drawn=log_drawn)

    def _points_at(self, uniform: Array) -> Array:
        component = self.proposal.choose(uniform[:, 0])
        return self.proposal.draw(component, uniform[:, 2:], spare=uniform[:, 1])
