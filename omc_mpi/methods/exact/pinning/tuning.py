"""Making likelihoods cheaper, from a close look at a few θ; and testing there that the integrals miss no mode."""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference.stages import Driver, Plan, R, Setup, Stage
from omc_mpi.methods.exact.pinning.forecasting import Forecast
from omc_mpi.methods.exact.pinning.groups.cells import Samples
from omc_mpi.methods.exact.pinning.groups.edges import Edges, MovingEdges
from omc_mpi.methods.exact.pinning.groups.integrating import Grouping, Integrator
from omc_mpi.methods.exact.pinning.groups.steps import MOST_STEPS, FirstLooks
from omc_mpi.methods.exact.pinning.inspection import DrawPoints
from omc_mpi.methods.exact.pinning.inverting import Starts, pin_limit
from omc_mpi.methods.exact.pinning.misfits import FINE_ERROR, ROUGH_ERROR
from omc_mpi.methods.exact.pinning.modes.landscape import Places
from omc_mpi.methods.exact.pinning.replaying import pin
from omc_mpi.methods.exact.pinning.starting import RootForecast
from omc_mpi.methods.exact.pinning.target import PinnedTarget
from omc_mpi.numerics.arrays import Array, log_sum
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.evaluation.evaluator import Evaluator

CHARTED_POINTS = 2
CLOSE_GRID = 16
CHARTING_COST = 60
FORECASTING_SHARE = 0.04  # Of the budget.
LOCATING_COST = 25
ROOTS_COST = 6

DISPERSED_START = 2.0  # In scores.
MATERIAL_SHARE = 0.05  # About the error that it makes in the log likelihood.

TRIED_POINTS = 4
UNSEEN_VARIANCE = 2.5  # A few trials seldom meet the large weights that make most of it.
TRIED_REPLICATES = 16
REPLICATES = np.array([1, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64])


@dataclass
class FoundSteps(Edges):
    returns: Array  # (n,): whether some likelihood returns to a level that it had, so that its ends do not tell it.


@dataclass(frozen=True)
class FindSteps(Plan[FoundSteps]):
    target: PinnedTarget
    gives = FoundSteps

    @np.errstate(all="ignore")
    def advance(self, setup: Setup, evaluator: Evaluator, carried: Places) -> FoundSteps:
        replayer = self.target.replayer(setup, evaluator, carried.point)
        grouping = _grouping_of(self.target)
        steps = Integrator(grouping, self.target.program, replayer, carried.point).steps
        shape = (len(carried), len(grouping.first_looks.values), MOST_STEPS, 2)
        charts = FoundSteps(np.zeros(shape), np.zeros(shape), np.zeros(len(carried), bool))
        for rows, parts in steps.samples(replayer.rows, replayer.controls, error=FINE_ERROR / 10):
            charts[rows] = FoundSteps(
                values=np.hstack([_beside_steps(samples, samples.value) for samples in parts]),
                scores=np.hstack([_beside_steps(samples, samples.lower_score) for samples in parts]),
                returns=np.any([_returns(samples) for samples in parts], axis=0),
            )
        return charts


@dataclass(frozen=True)
class FindCentres(Plan[Places]):
    target: PinnedTarget
    gives = Places

    @np.errstate(all="ignore")
    def advance(self, setup: Setup, evaluator: Evaluator, carried: Places) -> Places:
        return Places(_integrator(self.target, setup, evaluator, carried).find_modes(error=ROUGH_ERROR).centre)


@dataclass(frozen=True)
class FindRoots(Plan[Starts]):
    target: PinnedTarget
    gives = Starts

    @np.errstate(all="ignore")
    def advance(self, setup: Setup, evaluator: Evaluator, carried: Places) -> Starts:
        replayer = self.target.replayer(setup, evaluator, carried.point)
        found = Starts(*np.full((2, len(carried), self.target.program.readings.pinned.sum()), np.nan))
        for own in pin(self.target.program, replayer, limit=pin_limit(setup.model)).branches:
            found[own.points] = Starts(
                *np.where(own.roots.found & ~own.roots.beyond, [own.roots.value, own.roots.slope], np.nan)
            )
        return found


@dataclass
class Missed(Rows):
    share: Array  # (n,): of the groups' masses, added up.


@dataclass(frozen=True)
class SeekOtherModes(Plan[Missed]):
    target: PinnedTarget
    gives = Missed

    @np.errstate(all="ignore")
    def advance(self, setup: Setup, evaluator: Evaluator, carried: Places) -> Missed:
        integrator = _integrator(self.target, setup, evaluator, carried)
        usual = integrator.find_modes(error=ROUGH_ERROR)
        scores = Stream(setup.settings.seed, "other modes").normal(evaluator.tasks, usual.centre[0].size)
        corners = DISPERSED_START * np.sign(scores).reshape(usual.centre.shape)
        shares = [
            usual.share_missed(integrator.find_modes(error=ROUGH_ERROR, starts=starts))
            for starts in (corners, -corners)
        ]
        return Missed(np.maximum(*shares).sum(axis=1))


@dataclass
class Trials(Rows):
    variance: Array  # (n,), like the rest. Of the log likelihood, for one replicate.
    entangled: Array
    simulations_to_propose: Array
    simulations_to_draw: Array  # One replicate.


@dataclass(frozen=True)
class TryReplicates(Plan[Trials]):
    target: PinnedTarget
    gives = Trials

    @np.errstate(all="ignore")
    def advance(self, setup: Setup, evaluator: Evaluator, carried: Places) -> Trials:
        integrator = _integrator(self.target, setup, evaluator, carried)
        stream = Stream(setup.settings.seed, "replicates")
        modes = integrator.proposal()
        to_propose = evaluator.spent.copy()
        replicates = integrator.replicates(modes, stream, evaluator.tasks, count=TRIED_REPLICATES)
        to_draw = (evaluator.spent - to_propose) / TRIED_REPLICATES
        log_weights = np.stack([each.log_weights for each in replicates], axis=2)
        relative = np.exp(log_weights - log_sum(log_weights)[..., None]) * TRIED_REPLICATES
        variance = np.nan_to_num(relative.var(axis=2, ddof=1), nan=TRIED_REPLICATES).sum(axis=1)
        entangled = integrator.estimate(replicates, stream, evaluator.tasks).entangled
        return Trials(variance, entangled, to_propose, to_draw)


@dataclass
class Tuner:
    driver: Driver
    budget: float

    def before_climbing(self, target: PinnedTarget, points: Array) -> PinnedTarget:
        if target.grouping is None or len(points) < CHARTED_POINTS:
            return target
        return self._with_fixed_steps("chart1", target, points[:CHARTED_POINTS])

    def near_posterior(self, target: PinnedTarget, draw: DrawPoints) -> PinnedTarget:
        target = self._with_roots(target, draw)
        if target.grouping is None:
            return target
        target = self._with_fixed_steps("chart2", target, draw(CHARTED_POINTS))
        target = self._with_forecast(target, draw)
        return self._with_replicates(target, draw(TRIED_POINTS))

    def misses_modes(self, target: PinnedTarget, draw: DrawPoints) -> bool:
        """Whether searches from dispersed starts find that smooth groups have mass beyond their proposals."""
        if target.grouping is None or not len(target.grouping.groups.smooth):
            return False
        missed = self._run("other-modes", SeekOtherModes(target), target, draw(TRIED_POINTS), cost=2 * LOCATING_COST)
        return bool(missed.share.mean() > MATERIAL_SHARE)

    def _with_fixed_steps(self, name: str, target: PinnedTarget, points: Array) -> PinnedTarget:
        """Those that lie at the same values at all these points, as the steps of rounding do."""
        grouping = _grouping_of(target)
        known = grouping.first_looks
        if not len(known.values) or known.grid == CLOSE_GRID:
            return target
        close = replace(grouping, first_looks=FirstLooks.on_grid(len(known.values), grid=CLOSE_GRID))
        charts = self._run(name, FindSteps(replace(target, grouping=close)), target, points, cost=CHARTING_COST)
        if charts.returns.any():
            return replace(target, grouping=close)
        return replace(target, grouping=replace(grouping, first_looks=known.with_staying(Edges.of(charts))))

    def _with_roots(self, target: PinnedTarget, draw: DrawPoints) -> PinnedTarget:
        """Unless the roots follow draws that are no part of a point."""
        readings = target.program.readings
        if readings.in_order or len(target.program.branches) > 1 or not readings.searched_finely.any():
            return target
        if target.grouping and len(target.grouping.groups.smooth):
            return target
        points, degree = self._points_to_fit(draw, cost=ROOTS_COST)
        if not degree:
            return target
        roots = self._run("roots", FindRoots(target), target, points, cost=ROOTS_COST)
        return replace(target, roots=RootForecast.fitted(points, roots, degree=degree))

    def _points_to_fit(self, draw: DrawPoints, *, cost: int) -> tuple[Array, int]:
        """With the degree of the polynomial that can be paid for, which may be 0."""
        dim = draw(1).shape[1]
        affordable = FORECASTING_SHARE * self.budget / cost
        degree = sum(Forecast.points_needed(dim, degree=each) <= affordable for each in (1, 2))
        return draw(int(min(affordable, 2 * Forecast.points_needed(dim, degree=degree))) if degree else 1), degree

    def _with_forecast(self, target: PinnedTarget, draw: DrawPoints) -> PinnedTarget:
        """Of the smooth groups' modes; or, if there are none to move them, of the steps."""
        grouping = _grouping_of(target)
        first = grouping.first_looks
        points, degree = self._points_to_fit(draw, cost=LOCATING_COST)
        if not degree:
            return target
        if len(grouping.groups.smooth):
            centres = self._run("centres", FindCentres(target), target, points, cost=LOCATING_COST).point
            grouping = replace(grouping, centres=Forecast.fitted(points, centres, degree=degree))
        elif first.grid != CLOSE_GRID and not first.stay.all():
            edges = Edges.of(self._run("steps", FindSteps(target), target, points, cost=LOCATING_COST))
            first = replace(first.with_staying(edges), moving=MovingEdges.fitted(points, edges, degree=degree))
            grouping = replace(grouping, first_looks=first)
        return replace(target, grouping=grouping)

    def _with_replicates(self, target: PinnedTarget, points: Array) -> PinnedTarget:
        """The number with the fewest simulations for an effective draw. It is 1 unless the groups prove independent."""
        grouping = _grouping_of(target)
        if not len(grouping.groups.smooth):
            return target
        trials = self._run("replicates", TryReplicates(target), target, points, cost=2 * TRIED_REPLICATES)
        with_the_test = REPLICATES + (REPLICATES > 1)
        costs = trials.simulations_to_propose.mean() + with_the_test * trials.simulations_to_draw.mean()
        best = REPLICATES[np.argmin(np.log(costs) + UNSEEN_VARIANCE * trials.variance.mean() / REPLICATES)]
        return replace(target, grouping=replace(grouping, replicates=1 if trials.entangled.any() else int(best)))

    def _run(self, name: str, plan: Plan[R], target: PinnedTarget, points: Array, *, cost: int) -> R:
        stage = Stage(name, plan, len(points), Places(points), typical_cost=cost, transform=target.transform)
        return self.driver.run(stage).rows


def _integrator(target: PinnedTarget, setup: Setup, evaluator: Evaluator, carried: Places) -> Integrator:
    replayer = target.replayer(setup, evaluator, carried.point)
    return Integrator(_grouping_of(target), target.program, replayer, carried.point)


def _grouping_of(target: PinnedTarget) -> Grouping:
    assert target.grouping is not None
    return target.grouping


def _beside_steps(samples: Samples, column: Array) -> Array:
    """`(n, G, MOST_STEPS, 2)`, from a column of the samples. A count's steps need no search, and are left out."""
    steps = np.pad(samples.steps, ((0, 0), (0, 0), (0, MOST_STEPS)))
    is_count = (samples.lower_score < samples.upper_score).any(axis=2)
    clear = ~is_count & (steps.sum(axis=2) <= MOST_STEPS)
    place = np.argsort(~steps, axis=2, kind="stable")[..., :MOST_STEPS]
    found = np.take_along_axis(steps, place, axis=2) & clear[..., None]
    sides = np.stack([np.take_along_axis(column, place * found + side, axis=2) for side in (0, 1)], axis=3)
    return np.where(found[..., None], sides, np.nan)


def _returns(samples: Samples) -> Array:
    order = np.lexsort((samples.side, samples.log_weight), axis=2)
    levels = samples.map(lambda values: np.take_along_axis(values, order, axis=2)).steps.sum(axis=2)
    return np.asarray((samples.steps.sum(axis=2) > levels).any(axis=1))
