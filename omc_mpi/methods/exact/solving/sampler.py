"""Rounds of importance sampling in one chart, each drawn from what the ones before it have taught."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from omc_mpi.inference import fitting
from omc_mpi.inference.mixture import Mixture
from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.methods.exact.solving.charts import Chart
from omc_mpi.methods.exact.solving.roots import Anchors, Draws, ExactRound, Roots
from omc_mpi.methods.exact.solving.space import Points, transform
from omc_mpi.methods.exact.solving.survey import TYPICAL_ITERATIONS, Solutions
from omc_mpi.methods.exact.solving.tasks import Jacobians
from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.numerics.sequences import make_points
from omc_mpi.numerics.weights import effective_size, normalise, resample

PRIOR_SHARE, PILOT_SHARE = 0.04, 0.04  # These stay in every proposal, so that what a fit has missed can be drawn.
FIRST_SHARE, WHILE_TEMPERED = 0.75, 3  # The pilot's share at first; and the factor on it while the fit is not to trust.
LEAST_ROOTS, FIT_ESS, FIT_ESS_PER_DIMENSION = 10, 40, 15  # Weights are tempered to this ESS, or a third of the roots.
ANCHORS = 24
LEAST_THOROUGHNESS, FIRST_THOROUGHNESS, EAGERNESS = np.array([1 / 16, 1 / 32]), 0.25, 3
PATIENCE, MOST_PATIENCE = 3, 24
SLOTS, MOST_SLOTS = 4, 64
NEGLIGIBLE, SEVERAL, SCATTERED = 0.005, 0.02, 0.05  # Shares: of late roots, of further roots, of lonely solutions.
LONELY, LONELY_PER_DIMENSION = 7, 1.5  # Log density ratios that put a solution several widths from every other.
NARROW, FAINT = 4, np.log(1e-3)  # Too narrow for draws from the prior to hit often; and of too little mass to matter.

Role = Literal["trial", "draft", "final"]  # A trial is never shown as the posterior: its chart may be losing mass.


@dataclass(frozen=True)
class DrawnRound:
    proposal: Mixture
    rows: Roots
    spent: int
    role: Role
    patience: int

    @property
    def log_weights(self) -> Array:
        """One for each draw."""
        return np.logaddexp.reduce(self.rows.log_weight, axis=1)

    @property
    def ess(self) -> float:
        return effective_size(normalise(self.log_weights))

    @property
    def log_evidence(self) -> float:
        return float(special.logsumexp(self.log_weights) - np.log(len(self.rows)))

    @property
    def extra_shares(self) -> Array:
        """Each draw's normalised weight on roots that its first start did not find."""
        return normalise(self.rows.log_weight)[:, 1:].sum(axis=1)

    def mass(self, chosen: Array) -> float:
        """The share of the weight on these draws, or on these roots."""
        return float(normalise(self.rows.log_weight)[chosen].sum())


class AdaptiveSampler:
    def __init__(self, driver: Driver, setup: Setup, solutions: Solutions, chart: Chart, number: int) -> None:
        self._driver, self._setup, self._solutions, self.chart, self._number = driver, setup, solutions, chart, number
        self._rng, starts = np.random.default_rng([setup.settings.seed, number]), setup.settings.starts
        self._theta_axes = chart.drawn[: setup.model.prior.dim]
        self._pilot = chart.around(solutions, self._theta_axes)
        self._proposal, self._anchors = self._pilot * FIRST_SHARE, solutions
        self._thoroughness = np.full(2, 1.0 if chart.folded or starts else FIRST_THOROUGHNESS)
        self.patience, self._slots = starts - 1 if starts else PATIENCE, SLOTS
        self.rounds: list[DrawnRound] = []
        self.pooled_ess, self.tempered = 0.0, True

    @property
    def cost(self) -> float:
        """The simulations that a draw of the next round is likely to take."""
        if not self.rounds:
            searches = 1 + self._thoroughness[1] * self.patience
            return self._anchors.derivatives.stencil(self.chart.solved).cost + TYPICAL_ITERATIONS * searches
        latest = self.rounds[-1]
        return max(1.0, latest.spent / len(latest.rows) * (1 + self.patience) / (1 + latest.patience))

    @property
    def simple(self) -> bool:
        """Several roots bring folds, where weights are unbounded. They and scattered modes are easily missed."""
        extra, ess = np.transpose([(each.extra_shares.sum(), each.ess) for each in self.rounds])
        return not (self.chart.folded or extra @ ess > SEVERAL * ess.sum() or self.lonely_share() > SCATTERED)

    def lonely_share(self) -> float:
        """The solutions that matter and that no other leads to. As many new searches would find something new."""
        if not self._pilot.components:
            return 0.0
        z, dim = self._solutions.z, len(self._pilot.components[0].centre)  # type: ignore[attr-defined]
        heights = np.array([component.log_density(z @ self.chart.drawn) for component in self._pilot.components])
        own = heights.diagonal().copy()
        np.fill_diagonal(heights, -np.inf)
        lonely = (own - heights.max(axis=0) > LONELY + LONELY_PER_DIMENSION * dim) & (own > NARROW)
        _, lengths, normals = np.linalg.svd(self._solutions.jacobians, full_matrices=False)
        linear_evidence = (
            log_normal(transform(normals, z)) - np.log(lengths * self._setup.model.scale[: lengths.shape[1]])
        ).sum(axis=1)
        return float(np.mean(lonely & (linear_evidence > self.rounds[-1].log_evidence + FAINT)))

    def run(self, size: int, role: Role) -> DrawnRound:
        settings, chart, final, seed = self._setup.settings, self.chart, role == "final", int(self._rng.integers(2**63))
        name = "final" if final else f"chart-{self._number}-round-{len(self.rounds) + 1}"
        size = size if final else self._driver.remember(name, size)
        points = make_points(settings.sequence, chart.drawn.shape[1] + 2, seed, size).at(np.arange(size))
        a = self._proposal.draw(self._proposal.choose(points[:, 0]), points[:, 2:], points[:, 1])
        anchors = Anchors.at(chart, self._anchors.z, self._anchors.jacobians)
        effort = self._thoroughness, self.patience, self._slots, settings.max_simulations, chart.positive_share
        plan = ExactRound(self._anchors.derivatives, name, seed, chart.solved, chart.drawn, anchors, *effort)
        draws, epsilon = Draws(a, fitting.log_density(self._proposal, a)), None if role == "trial" else 0.0
        result = self._driver.run(Stage(name, plan, size, draws, epsilon, not final, True, round(self.cost)))
        self.rounds.append(DrawnRound(self._proposal, result.rows, result.spent, role, self.patience))
        return self.rounds[-1]

    def adapt(self) -> None:
        """Refit the proposal to all the draws so far, and settle how hard to look for roots."""
        z, log_weights = self._pool()
        self.pooled_ess = effective_size(normalise(log_weights))
        if len(z) >= LEAST_ROOTS:
            a, dim = z @ self.chart.drawn, min(self.chart.drawn.shape[1], len(self._theta_axes) + 2)
            shares, power = fitting.temper(log_weights, min(len(z) / 3, FIT_ESS + FIT_ESS_PER_DIMENSION * dim))
            fitted, self.tempered = fitting.fit(self._theta_axes, a, shares, self._rng), power < 1
            blended = fitting.blend(
                fitted, self._pilot, PILOT_SHARE * (WHILE_TEMPERED if self.tempered else 1), a, shares
            )
            self._proposal = blended * (1 - np.clip(self.lonely_share(), PRIOR_SHARE, 0.5))
        self._adapt_search()

    def renew_anchors(self) -> None:
        """Add anchors from where the weight has turned out to lie. The pilot's stay, to lead to other roots."""
        (z, log_weights), first = self._pool(), self._solutions
        if not len(z):
            return
        z = z[np.unique(resample(fitting.temper(log_weights, ANCHORS)[0], ANCHORS, self._rng))]
        name, cost = f"anchors-{len(self.rounds)}", first.derivatives.jacobian_cost + 1
        slopes = self._driver.run(
            Stage(name, Jacobians(first.derivatives), len(z), Points(z), typical_cost=cost)
        ).rows.jacobian
        sound = np.isfinite(slopes).all(axis=(1, 2))
        derivatives = replace(first.derivatives, pattern=self._anchors.derivatives.pattern | slopes[sound].any(axis=0))
        self._anchors = Solutions(
            derivatives, np.vstack([first.z, z[sound]]), np.vstack([first.jacobians, slopes[sound]])
        )

    def _pool(self) -> tuple[Array, Array]:
        log_weights = np.concatenate([each.log_weights for each in self.rounds])
        z, sizes = (
            np.concatenate([each.rows.z for each in self.rounds])[log_weights > -np.inf],
            [len(each.rows) for each in self.rounds],
        )
        return z, fitting.pool([each.proposal for each in self.rounds], sizes, z @ self.chart.drawn, log_weights)

    def _adapt_search(self) -> None:
        latest = self.rounds[-1]
        if latest.mass(latest.rows.crowded) > 0:
            self._slots = min(SLOTS * self._slots, MOST_SLOTS)
        if self._setup.settings.starts:
            return
        if latest.role != "trial" and latest.mass(latest.rows.late) > NEGLIGIBLE:
            self.patience = min(2 * self.patience, MOST_PATIENCE)
        # The variance for a given cost is least when the share goes as the root of the weight at stake per draw.
        draws, stakes = np.zeros((2, 2))
        for each in self.rounds:
            solved = (each.rows.log_weight[:, 0] > -np.inf).astype(int)
            draws += each.ess * np.bincount(solved, minlength=2) / len(solved)
            stakes += each.ess * np.bincount(solved, each.extra_shares, minlength=2)
        least = FIRST_THOROUGHNESS if self.chart.folded else LEAST_THOROUGHNESS
        self._thoroughness = np.clip(EAGERNESS * np.sqrt(stakes / (draws + 1e-9)), least, 1)
