"""A sampler in one chart, and what its rounds teach of where the roots lie and how hard to look for them."""

from dataclasses import replace

import numpy as np

from omc_mpi.inference import fitting
from omc_mpi.inference.mixture import Student
from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.methods.exact.sampler import PRIOR_SHARE, AdaptiveSampler, DrawnRound, Role
from omc_mpi.methods.exact.solving.charts import Chart
from omc_mpi.methods.exact.solving.probe import SlopeProbes
from omc_mpi.methods.exact.solving.space import times_own
from omc_mpi.methods.exact.solving.survey import TYPICAL_SEARCH_STEPS, Solutions
from omc_mpi.methods.exact.solving.target import MOST_PATIENCE, Anchors, Effort, SolvedPoints, SolvedTarget
from omc_mpi.methods.exact.solving.tasks import MeasureJacobians
from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.numerics.weights import normalise, resample

FIRST_PRIOR_SHARE = 0.25
MOST_PRIOR_SHARE = 0.5
NEW_ANCHORS = 24

FIRST_THOROUGHNESS = 0.25
LEAST_THOROUGHNESS = np.array([1 / 16, 1 / 32])
EAGERNESS = 3
FIRST_PATIENCE = 3
FIRST_SLOTS = 4
MOST_SLOTS = 64

NOTABLE_LATE_SHARE = 0.005  # Of the weight.
NOTABLE_FURTHER_SHARE = 0.02  # Of the weight, on roots that the first start did not find.
SCATTERED_SHARE = 0.05  # Of the solutions, that are lonely.
# Ratios of log densities.
LONELY = 7  # With the next, it puts a solution several widths from every other.
LONELY_PER_DIMENSION = 1.5
NARROW_MODE = 4  # Too narrow for draws from the prior to hit often.
FAINT_MODE = np.log(1e-3)  # Of too little mass to matter.


class ChartTuner:
    def __init__(self, setup: Setup, driver: Driver, solutions: Solutions, chart: Chart, *, number: int) -> None:
        settings = setup.settings
        self.chart = chart
        self._setup = setup
        self._driver = driver
        self._solutions = solutions
        effort = Effort(
            thoroughness=np.full(2, 1.0 if chart.folded or settings.starts else FIRST_THOROUGHNESS),
            patience=settings.starts - 1 if settings.starts else FIRST_PATIENCE,
            slots=FIRST_SLOTS,
            limit=settings.max_simulations,
        )
        self._target = SolvedTarget(solutions.system, chart, self._first_anchors, effort)
        searches = 1 + effort.thoroughness[1] * effort.patience
        self.sampler = AdaptiveSampler(
            setup,
            driver,
            self._target,
            label=f"chart{number}",
            rng=np.random.default_rng([settings.seed, number]),
            cost=solutions.system.stencil(chart.solved).cost + TYPICAL_SEARCH_STEPS * searches,
            prior_share=FIRST_PRIOR_SHARE,
        )
        self.sampler.start_from(chart.around(solutions, setup.model.prior.dim))

    @property
    def is_simple(self) -> bool:
        """Several roots bring folds, where weights are unbounded. They and scattered modes are easily missed."""
        rounds = self.sampler.rounds
        on_further_roots = sum(each.ess * _further_weights(each).sum() for each in rounds)
        several_roots = on_further_roots > NOTABLE_FURTHER_SHARE * sum(each.ess for each in rounds)
        return not (self.chart.folded or several_roots or self.lonely_share() > SCATTERED_SHARE)

    def lonely_share(self) -> float:
        """The solutions that matter and that no other leads to. As many new searches would find something new."""
        components = [each for each in self.sampler.modes.components if isinstance(each, Student)]
        if not components or not self.sampler.rounds:
            return 0.0
        points = self._solutions.z @ self.chart.drawn
        heights = np.array([component.log_density(points) for component in components])
        own = heights.diagonal().copy()
        np.fill_diagonal(heights, -np.inf)
        apart = own - heights.max(axis=0) > LONELY + LONELY_PER_DIMENSION * len(components[0].centre)
        matters = self._linear_evidences() > self.sampler.rounds[-1].log_evidence + FAINT_MODE
        return float(np.mean(apart & (own > NARROW_MODE) & matters))

    def tune(self) -> bool:
        """Learn from the last round. Returns whether it was patient enough."""
        latest = self.sampler.rounds[-1]
        before = self._target.effort
        effort = before
        if latest.rows.share(latest.rows.crowded) > 0:
            effort = replace(effort, slots=min(FIRST_SLOTS * effort.slots, MOST_SLOTS))
        if not self._setup.settings.starts:
            effort = replace(effort, thoroughness=self._best_thoroughness())
            if latest.role is Role.DRAFT and latest.rows.share(latest.rows.late) > NOTABLE_LATE_SHARE:
                effort = replace(effort, patience=min(2 * effort.patience, MOST_PATIENCE))
        self._retarget(replace(self._target, effort=effort))
        self.sampler.cost *= (1 + effort.patience) / (1 + before.patience)
        self.sampler.give_prior(float(np.clip(self.lonely_share(), PRIOR_SHARE, MOST_PRIOR_SHARE)))
        return effort.patience == before.patience

    def renew_anchors(self) -> None:
        """Add anchors from where the weight has turned out to lie. The survey's stay, to lead to other roots."""
        pool = self.sampler.pool()
        if not len(pool.points):
            return
        weights = fitting.temper(pool.log_weights, least_ess=NEW_ANCHORS)
        chosen = np.unique(resample(weights, NEW_ANCHORS, self.sampler.rng))
        roots = np.concatenate([each.rows.z[each.rows.point_log_weights > -np.inf] for each in pool.rounds])
        system = self._solutions.system
        stage = Stage(
            f"anchors-{len(self.sampler.rounds)}",
            MeasureJacobians(system),
            len(chosen),
            SlopeProbes(roots[chosen]),
            typical_cost=system.jacobian_cost + 1,
            transform=self._target.transform,
        )
        found = self._driver.run(stage).rows
        found = found[np.isfinite(found.jacobian).all(axis=(1, 2))]
        pattern = self._target.system.pattern | found.jacobian.any(axis=0)
        anchors = self._first_anchors + Anchors.at(self.chart, found.z, found.jacobian)
        self._retarget(replace(self._target, system=replace(system, pattern=pattern), anchors=anchors))

    @property
    def _first_anchors(self) -> Anchors:
        return Anchors.at(self.chart, self._solutions.z, self._solutions.jacobians)

    def _retarget(self, target: SolvedTarget) -> None:
        self._target = target
        self.sampler.target = target

    def _linear_evidences(self) -> Array:
        """The log evidence of the linear model at each solution."""
        model = self._setup.model
        scale = model.scale[self._solutions.system.equations.statistics(model)]
        _, lengths, normals = np.linalg.svd(self._solutions.jacobians, full_matrices=False)
        return (log_normal(times_own(normals, self._solutions.z)) - np.log(lengths * scale)).sum(axis=1)

    def _best_thoroughness(self) -> Array:
        """The variance for a given cost is least when the share goes as the root of the weight at stake per draw."""
        draws = np.zeros(2)
        stakes = np.zeros(2)
        for each in self.sampler.rounds:
            has_root = (each.rows.log_weight[:, 0] > -np.inf).astype(int)
            draws += each.ess * np.bincount(has_root, minlength=2) / each.size
            stakes += each.ess * np.bincount(has_root, _further_weights(each), minlength=2)
        least = FIRST_THOROUGHNESS if self.chart.folded else LEAST_THOROUGHNESS
        return np.clip(EAGERNESS * np.sqrt(stakes / (draws + 1e-9)), least, 1)


def _further_weights(drawn: DrawnRound[SolvedPoints]) -> Array:
    """Each draw's normalised weight on roots that its first start did not find."""
    return normalise(drawn.rows.log_weight)[:, 1:].sum(axis=1)
