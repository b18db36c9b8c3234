"""From a start to a mode of the posterior and its curvature."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.mixture import Student
from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.methods.exact.pinning.misfits import Misfits
from omc_mpi.methods.exact.pinning.modes.foreseeing import foreseeing
from omc_mpi.methods.exact.pinning.modes.landscape import REST, Places, are_level, slight_step
from omc_mpi.methods.exact.pinning.modes.peaks import Peaks
from omc_mpi.methods.exact.pinning.modes.scoring import Ascent, MisfitsAt
from omc_mpi.methods.exact.pinning.modes.skewing import bulk_of
from omc_mpi.methods.exact.pinning.modes.states import (
    State,
    amid_their_values,
    state_at,
    with_idle_scores_at_rest,
)
from omc_mpi.methods.exact.pinning.target import PinnedTarget
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.evaluation.evaluator import Evaluator

MOST_CLIMBING_STEPS = 60
LEAST_SHIFT = 1e-8  # Of a residual, beyond rounding.


def iteration_cost(dim: int) -> int:
    """In likelihoods."""
    return dim + 2


@dataclass(frozen=True)
class Climb(Plan[Peaks]):
    target: PinnedTarget
    limit: int  # Simulations for one start.
    known: Peaks | None  # A search that arrives on one of these ends there.
    gives = Peaks

    @np.errstate(all="ignore")
    def advance(self, setup: Setup, evaluator: Evaluator, carried: Places) -> Peaks:
        peaks = [self._climb(setup, evaluator, row, start)[None] for row, start in enumerate(carried.point)]
        return Peaks.join(peaks)

    def _climb(self, setup: Setup, evaluator: Evaluator, row: int, start: Array) -> Peaks:
        def simulate(points: Array) -> Misfits:
            return self.target.misfits(setup, evaluator, np.full(len(points), row), points)

        step = slight_step(self.target)
        nudged = start + step * np.eye(len(start))[start != REST]
        misfits = foreseeing(simulate, np.vstack([start, nudged]))

        def log_likelihoods(points: Array) -> Array:
            return misfits(points).log_likelihood

        def placed(points: Array) -> Array:
            whole = np.tile(start, (*points.shape[:-1], 1))
            whole[..., free] = points
            return whole

        here = misfits(start[None])
        start, free = _prepared(setup.model.prior, misfits, start, here, step=step)
        log_prior_of_the_rest = -np.square(np.delete(start, free)).sum() / 2
        ascent = Ascent(lambda points: misfits(placed(points)), start[free], here, first_step=step)
        for _ in range(MOST_CLIMBING_STEPS):
            known = self._known_peak(placed(ascent.centre), ascent.height + log_prior_of_the_rest)
            if known is not None:
                return known
            if ascent.is_over or evaluator.halted[row] or evaluator.spent[row] >= self.limit:
                break
            ascent.step()

        peak = _peak(ascent, placed(ascent.centre), free, log_prior_of_the_rest)
        if ascent.tangent is not None and not ascent.ends_at_a_cliff:
            laplace = Student(np.eye(len(free)), ascent.centre, ascent.axes.T)
            _put_bulk(peak, free, bulk_of(setup.model.prior, placed, ascent.tangent, laplace))
        switches = np.setdiff1d(np.flatnonzero(start != REST), [*free, *np.flatnonzero(setup.model.prior.discrete)])
        for column in switches:
            if peak.height > -np.inf and evaluator.spent[row] < self.limit:
                state = state_at(log_likelihoods, peak.centre, ascent.here.log_likelihood[0], column)
                _put_in_state(peak, column, state)
        return peak

    def _known_peak(self, point: Array, height: float) -> Peaks | None:
        if self.known is None:
            return None
        holding = self.known.holds(point, height)
        return self.known[holding.argmax()] if holding.any() else None


def _prepared(prior: Prior, misfits: MisfitsAt, start: Array, here: Misfits, *, step: float) -> tuple[Array, Array]:
    """A start with the same misfits, and the scores that they are smooth in.

    The others, as of a switch, stay where they are: the prior would pull them off a cliff.
    """
    in_play = np.flatnonzero(start != REST)
    nudged = misfits(start + step * np.eye(len(start))[in_play])
    # Under a flat law, as a uniform one, a score may move the readings and yet leave the likelihood as it is.
    shifted = (np.abs(nudged.residual - here.residual) > LEAST_SHIFT).any(axis=1)
    level = are_level(nudged.log_likelihood, here.log_likelihood) & ~shifted
    discrete = np.isin(in_play, np.flatnonzero(prior.discrete))
    idle = in_play[level & ~discrete]
    start = with_idle_scores_at_rest(lambda points: misfits(points).log_likelihood, start, here.log_likelihood[0], idle)
    return amid_their_values(prior, start, in_play[discrete]), in_play[~level & ~discrete]


def _peak(ascent: Ascent, centre: Array, free: Array, log_prior_of_the_rest: float) -> Peaks:
    axes = np.diag(1 / (1 + np.abs(centre)))  # About the spread of a switch's score, beyond its threshold.
    axes[np.ix_(free, free)] = ascent.axes
    height = np.array(ascent.height + log_prior_of_the_rest)
    misfit = np.array(ascent.here.outlying[0])
    return Peaks(centre, axes, height, np.array(ascent.settled), misfit, centre.copy(), axes.copy())


def _put_bulk(peak: Peaks, free: Array, bulk: Student) -> None:
    peak.bulk_centre[free] = bulk.centre
    peak.bulk_axes[np.ix_(free, free)] = bulk.factor.T


def _put_in_state(peak: Peaks, column: int, state: State) -> None:
    """The peak's mass then has the state's chance as a factor."""
    peak.height += peak.centre[column] ** 2 / 2 + state.log_chance - np.log(state.spread)
    peak.centre[column] = state.centre
    peak.axes[column, column] = state.spread
    peak.bulk_centre[column] = state.centre
    peak.bulk_axes[column, column] = state.spread
