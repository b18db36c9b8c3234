"""Making the integrals cheaper, from a close look at a few θ. Nothing that is learnt here can bias them."""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference.stages import Driver, Plan, Setup, Stage
from omc_mpi.methods.exact.pinning.groups.cells import Samples
from omc_mpi.methods.exact.pinning.groups.integrating import CLIMBING_ERROR, Grouping, Integrator
from omc_mpi.methods.exact.pinning.groups.steps import FirstLooks
from omc_mpi.methods.exact.pinning.target import PinnedTarget
from omc_mpi.numerics.arrays import Array, log_sum
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.evaluation.evaluator import Evaluator

CHARTED_POINTS = 2
CLOSE_GRID = 16
MOST_STEPS = 3  # That are remembered for one group.
NARROW_STEP = 1e-2  # In scores.
CHARTING_COST = 60

TRIED_POINTS = 4
TRIED_REPLICATES = 16
REPLICATES = np.array([1, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64])


@dataclass
class Points(Rows):
    point: Array  # (n, d)


@dataclass
class Charts(Rows):
    sides: Array  # (n, G, MOST_STEPS, 2): the values just below and above each step; NaN unless all were found.
    returns: Array  # (n,): whether some likelihood returns to a level that it had, so that its ends do not tell it.


@dataclass(frozen=True)
class Chart(Plan[Charts]):
    target: PinnedTarget
    gives = Charts

    @np.errstate(all="ignore")
    def advance(self, setup: Setup, evaluator: Evaluator, carried: Points) -> Charts:
        grouping = self.target.grouping
        assert grouping is not None
        replayer = self.target.replayer(setup, evaluator, carried.point)
        steps = Integrator(grouping, self.target.program, replayer).steps
        charts = Charts(np.zeros((len(carried), len(steps.partition), MOST_STEPS, 2)), np.zeros(len(carried), bool))
        for rows, samples, _ in steps.refine(replayer.rows, replayer.controls, error=CLIMBING_ERROR / 10):
            charts[rows] = Charts(_sides_of_steps(samples), _returns(samples))
        return charts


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
    def advance(self, setup: Setup, evaluator: Evaluator, carried: Points) -> Trials:
        assert self.target.grouping is not None
        grouping = replace(self.target.grouping, replicates=TRIED_REPLICATES)
        integrator = Integrator(grouping, self.target.program, self.target.replayer(setup, evaluator, carried.point))
        stream = Stream(setup.settings.seed, "replicates")
        modes = integrator.proposal()
        to_propose = evaluator.spent.copy()
        replicates = integrator.replicates(modes, stream, evaluator.tasks)
        to_draw = (evaluator.spent - to_propose) / TRIED_REPLICATES
        log_weights = np.stack([each.log_weights for each in replicates], axis=2)
        relative = np.exp(log_weights - log_sum(log_weights)[..., None]) * TRIED_REPLICATES
        variance = np.nan_to_num(relative.var(axis=2, ddof=1), nan=TRIED_REPLICATES).sum(axis=1)
        entangled = integrator.estimate(replicates, stream, evaluator.tasks).entangled
        return Trials(variance, entangled, to_propose, to_draw)


def with_first_looks(driver: Driver, name: str, target: PinnedTarget, points: Array) -> PinnedTarget:
    """Steps that lie at the same values at two θ, as those of rounding do, are looked at first from now on."""
    grouping = target.grouping
    if grouping is None or not len(grouping.groups.steps) or len(points) < CHARTED_POINTS:
        return target
    known = grouping.first_looks
    close = _changed(target, first_looks=FirstLooks(known.values[:, :0], grid=CLOSE_GRID))
    carried = Points(points[:CHARTED_POINTS])
    stage = Stage(name, Chart(close), len(carried), carried, typical_cost=CHARTING_COST, transform=target.transform)
    charts = driver.run(stage).rows
    if charts.returns.any() or known.grid == CLOSE_GRID:
        return close

    low = charts.sides[..., 0].max(axis=0)
    high = charts.sides[..., 1].min(axis=0)
    stays = ((low < high) | np.isnan(charts.sides).all(axis=(0, 3))).all(axis=1) & ~np.isnan(low[:, 0])
    values = np.stack([low, high], axis=2).reshape(len(low), -1)
    earlier = np.pad(known.values, ((0, 0), (0, values.shape[1] - known.values.shape[1])), constant_values=np.nan)
    return _changed(target, first_looks=FirstLooks(np.where(stays[:, None], values, earlier)))


def with_replicates(driver: Driver, name: str, target: PinnedTarget, points: Array) -> PinnedTarget:
    """The number with the fewest simulations for an effective draw. It is 1 unless the groups prove independent."""
    if target.grouping is None or not len(target.grouping.groups.smooth):
        return target
    carried = Points(points)
    plan = TryReplicates(target)
    stage = Stage(name, plan, len(carried), carried, typical_cost=2 * TRIED_REPLICATES, transform=target.transform)
    trials = driver.run(stage).rows
    with_the_test = REPLICATES + (REPLICATES > 1)
    costs = trials.simulations_to_propose.mean() + with_the_test * trials.simulations_to_draw.mean()
    best = REPLICATES[np.argmin(np.log(costs) + trials.variance.mean() / REPLICATES)]
    return _changed(target, replicates=1 if trials.entangled.any() else int(best))


def _changed(target: PinnedTarget, **changes: FirstLooks | int) -> PinnedTarget:
    grouping: Grouping = replace(target.grouping, **changes)  # type: ignore[type-var, assignment]
    return replace(target, grouping=grouping)


def _sides_of_steps(samples: Samples) -> Array:
    steps = samples.steps
    is_count = (samples.lower_score < samples.upper_score).any(axis=2)
    wide = samples.lower_score[..., 1:] - samples.upper_score[..., :-1] > NARROW_STEP
    clear = ~is_count & ~(steps & wide).any(axis=2) & (steps.sum(axis=2) <= MOST_STEPS)
    place = np.argsort(~steps, axis=2, kind="stable")[..., :MOST_STEPS]
    sides = np.stack([np.take_along_axis(samples.value, place + side, axis=2) for side in (0, 1)], axis=3)
    found = np.take_along_axis(steps, place, axis=2) & clear[..., None]
    return np.where(found[..., None], sides, np.nan)


def _returns(samples: Samples) -> Array:
    order = np.lexsort((samples.side, samples.log_weight), axis=2)
    levels = samples.map(lambda values: np.take_along_axis(values, order, axis=2)).steps.sum(axis=2)
    return np.asarray((samples.steps.sum(axis=2) > levels).any(axis=1))
