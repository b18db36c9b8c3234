"""From a start to a mode of the posterior and its curvature."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.methods.exact.pinning.modes.landscape import REST, SLIGHT_STEP, Places, are_level
from omc_mpi.methods.exact.pinning.modes.peaks import Peaks
from omc_mpi.methods.exact.pinning.modes.scoring import Ascent
from omc_mpi.methods.exact.pinning.target import Misfits, PinnedTarget
from omc_mpi.methods.exact.scores import theta_at
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.weights import weighted_quantiles
from omc_mpi.simulation.evaluation.evaluator import Evaluator

MOST_CLIMBING_STEPS = 60
SCORE_GRID = np.linspace(-5, 5, 200)

LogLikelihoods = Callable[[Array], Array]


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
        def misfits(points: Array) -> Misfits:
            return self.target.misfits(setup, evaluator, np.full(len(points), row), points)

        def placed(points: Array) -> Array:
            whole = np.tile(start, (*points.shape[:-1], 1))
            whole[..., free] = points
            return whole

        here = misfits(start[None])
        start, free = _prepared(setup.model.prior, lambda at: misfits(at).log_likelihood, start, here.log_likelihood[0])
        log_prior_of_the_rest = -np.square(np.delete(start, free)).sum() / 2
        ascent = Ascent(lambda points: misfits(placed(points)), start[free], here)
        for _ in range(MOST_CLIMBING_STEPS):
            known = self._known_peak(placed(ascent.centre), ascent.height + log_prior_of_the_rest)
            if known is not None:
                return known
            if ascent.is_over or evaluator.halted[row] or evaluator.spent[row] >= self.limit:
                break
            ascent.step()

        centre = placed(ascent.centre)
        axes = np.diag(1 / (1 + np.abs(centre)))  # About the spread of a switch's score, beyond its threshold.
        axes[np.ix_(free, free)] = ascent.axes
        return Peaks(centre, axes, np.array(ascent.height + log_prior_of_the_rest), np.array(ascent.settled))

    def _known_peak(self, point: Array, height: float) -> Peaks | None:
        if self.known is None:
            return None
        holding = self.known.holds(point, height)
        return self.known[holding.argmax()] if holding.any() else None


def _prepared(prior: Prior, log_likelihoods: LogLikelihoods, start: Array, here: float) -> tuple[Array, Array]:
    """A start with the same likelihood, and the scores that it is smooth in.

    The others, as of a switch, stay where they are: the prior would pull them off a cliff.
    """
    in_play = np.flatnonzero(start != REST)
    level = are_level(log_likelihoods(start + SLIGHT_STEP * np.eye(len(start))[in_play]), here)
    discrete = np.isin(in_play, np.flatnonzero(prior.discrete))
    start = _with_idle_scores_at_rest(log_likelihoods, start, here, in_play[level & ~discrete])
    return _amid_their_values(prior, start, in_play[discrete]), in_play[~level & ~discrete]


def _with_idle_scores_at_rest(log_likelihoods: LogLikelihoods, start: Array, here: float, columns: Array) -> Array:
    """Those of the `columns` that make no difference there. They are tried all at once, and then by halves."""
    if not len(columns):
        return start
    rested = start.copy()
    rested[columns] = REST
    if are_level(log_likelihoods(rested[None])[0], here):
        return rested
    if len(columns) > 1:
        for half in np.array_split(columns, 2):
            start = _with_idle_scores_at_rest(log_likelihoods, start, here, half)
    return start


def _amid_their_values(prior: Prior, start: Array, columns: Array) -> Array:
    """Each of these discrete parameters gets the median of the scores that give the same value."""
    start = start.copy()
    for column in columns:
        points = np.tile(start, (len(SCORE_GRID) + 1, 1))
        points[1:, column] = SCORE_GRID
        theta = theta_at(prior, points)
        same = (theta == theta[0]).all(axis=1)
        scores = points[same, column]
        start[column] = weighted_quantiles(scores[:, None], special.softmax(-(scores**2) / 2), np.array([0.5])).item()
    return start
