"""From a start to a mode of the posterior and its curvature, by Newton's method with a line search.

Derivatives are differences along the axes of the last curvature, a fraction of a standard deviation long. So the search
does not care how vague the prior is, and a solver's small errors do not disturb it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.methods.exact.pinning.modes.landscape import NUDGE_OF_A_LATENT, REST, Places, are_level
from omc_mpi.methods.exact.pinning.modes.peaks import Peaks
from omc_mpi.methods.exact.pinning.target import PinnedTarget
from omc_mpi.methods.exact.scores import theta_at
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, row_dot, row_norm
from omc_mpi.numerics.weights import weighted_quantiles
from omc_mpi.simulation.evaluation.evaluator import Evaluator

MOST_CLIMBING_STEPS = 40
LINE_TRIALS = 6
DIFFERENCE_STEP = 0.2  # In standard deviations.
FIRST_WIDTH = 0.05  # Of the axes.
AXIS_GROWTH = 5  # At most, in one iteration.
BACKTRACKING = 4  # The factor by which axes or a move shrink, after a step into nothing or downhill.
LONGEST_CLIMB = 2.0  # Of one move, in prior standard deviations.
MOST_CLIFFS = 8
SCORE_GRID = np.linspace(-5, 5, 200)
LOOK_AHEAD = 6  # From so many scores on, likely next trials add little to an iteration, and are made with the first.
SURPRISING_GAIN = 1.1  # Times the promised one.
# Differences in log density.
SMALL_GAIN = 0.05  # Not worth another iteration.
GAIN_SHARE = 1e-3  # Far from the mode, differences grow to this share of the last gain, to stay above rounding.

Heights = Callable[[Array], Array]
"""The log density at each of some points."""


def iteration_cost(dim: int) -> int:
    """In likelihoods."""
    return dim * (dim + 3) // 2 + 2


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
        def log_likelihoods(points: Array) -> Array:
            return self.target.comparable_log_likelihoods(setup, evaluator, np.full(len(points), row), points)

        def placed(points: Array) -> Array:
            whole = np.tile(start, (*points.shape[:-1], 1))
            whole[..., free] = points
            return whole

        def heights(points: Array) -> Array:
            whole = placed(points)
            return log_likelihoods(whole) - row_dot(whole, whole) / 2

        prior = setup.model.prior
        here = log_likelihoods(start[None])[0]
        start = _with_idle_scores_at_rest(log_likelihoods, start, here, _latent_in_play(start, prior.dim))
        free = _smooth_scores(log_likelihoods, start, here, parameters=prior.dim)
        idle = np.setdiff1d(np.arange(prior.dim), free)
        start = _with_idle_scores_at_rest(log_likelihoods, start, here, idle[~prior.discrete[idle]])
        start = _amid_their_values(prior, start, idle[prior.discrete[idle]])
        ascent = _Ascent(heights, start[free], height=here - start @ start / 2)
        for _ in range(MOST_CLIMBING_STEPS):
            unpaid = evaluator.halted[row] or evaluator.spent[row] >= self.limit
            if ascent.is_over or unpaid or self._known_peak(placed(ascent.centre), ascent.height) is not None:
                break
            ascent.step()

        centre = placed(ascent.centre)
        known = self._known_peak(centre, ascent.height)
        if known is not None:
            return known
        axes = np.diag(1 / (1 + np.abs(centre)))  # About the spread of a switch's score, beyond its threshold.
        axes[np.ix_(free, free)] = ascent.axes
        return Peaks(centre, axes, np.array(ascent.height), np.array(ascent.settled))

    def _known_peak(self, point: Array, height: float) -> Peaks | None:
        if self.known is None:
            return None
        holding = self.known.holds(point, height)
        return self.known[holding.argmax()] if holding.any() else None


def _with_idle_scores_at_rest(log_likelihoods: Heights, start: Array, here: float, columns: Array) -> Array:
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


def _smooth_scores(log_likelihoods: Heights, start: Array, here: float, *, parameters: int) -> Array:
    """The others, as of a switch, stay where they are: the prior would pull them off a cliff."""
    axes = np.eye(len(start))
    latent = _latent_in_play(start, parameters)
    steps = [
        DIFFERENCE_STEP * axes[:parameters],
        -DIFFERENCE_STEP * axes[:parameters],
        NUDGE_OF_A_LATENT * axes[latent],
    ]
    level = are_level(log_likelihoods(start + np.vstack(steps)), here)
    ahead, behind, nudged = np.split(level, [parameters, 2 * parameters])
    return np.concatenate([np.flatnonzero(~ahead & ~behind), latent[~nudged]])


def _latent_in_play(point: Array, parameters: int) -> Array:
    return parameters + np.flatnonzero(point[parameters:] != REST)


@dataclass
class _Ascent:
    """The state of one climb."""

    heights: Heights
    centre: Array
    height: float

    def __post_init__(self) -> None:
        self.axes = FIRST_WIDTH * np.eye(len(self.centre))
        self.settled = not len(self.centre)
        self._pairs = np.triu_indices(len(self.centre), 1)
        self._cliffs = 0
        self._level = 1.0  # The fall in log density, doubled, that the axes are scaled to.

    @property
    def is_over(self) -> bool:
        return self.settled or self._cliffs == MOST_CLIFFS or self.height == -np.inf

    def step(self) -> None:
        first, second = self._pairs
        offsets = np.concatenate([self.axes, -self.axes, self.axes[first] + self.axes[second]])
        neighbours = self.centre + DIFFERENCE_STEP * offsets
        around = self.heights(neighbours)
        if not np.isfinite(around).all():
            self.axes = self.axes / BACKTRACKING
            self._cliffs += 1
            return

        before = self.height
        slopes, bends = self._turn_to_principal_axes(around - before)
        promise = slopes**2 @ (1 / bends) / 2
        if promise > SMALL_GAIN:
            self._search_line(slopes / bends @ self.axes, promise)
        if around.max() > self.height:
            self.centre = neighbours[around.argmax()]
            self.height = around.max()
        self._rescale(bends, gain=self.height - before)

    def _turn_to_principal_axes(self, changes: Array) -> tuple[Array, Array]:
        """Returns the slope and the downward curvature along each new axis."""
        dim = len(self.centre)
        first, second = self._pairs
        ahead, behind, across = np.split(changes, [dim, 2 * dim])
        curvature = np.diag(ahead + behind)
        curvature[first, second] = across - ahead[first] - ahead[second]
        curvature[second, first] = curvature[first, second]
        bends, directions = np.linalg.eigh(-curvature / DIFFERENCE_STEP**2)
        self.axes = directions.T @ self.axes
        slopes = directions.T @ (ahead - behind) / (2 * DIFFERENCE_STEP)
        # Where the density is not concave, it is taken to bend at least as the prior does.
        return slopes, np.maximum(np.abs(bends), row_dot(self.axes, self.axes) / 2)

    def _rescale(self, bends: Array, *, gain: float) -> None:
        well_scaled = self._level == 1 and np.abs(np.log(bends)).max() < 2 * np.log(AXIS_GROWTH)
        self.settled = bool(well_scaled and gain < SMALL_GAIN)
        self._level = max(1.0, GAIN_SHARE * gain)
        self.axes *= np.minimum(np.sqrt(self._level / bends), AXIS_GROWTH)[:, None]
        self.axes /= np.maximum(row_norm(self.axes) / np.sqrt(2), 1)[:, None]

    def _search_line(self, move: Array, promise: float) -> None:
        """The whole move; shorter ones if that is worse; and longer ones while it gains more than was promised."""
        length = np.abs(move).max()
        share = min(1.0, LONGEST_CLIMB / length)
        height_at = self._heights_along(move, share)
        for _ in range(LINE_TRIALS):
            reached = height_at(share)
            if reached > self.height:
                break
            share /= BACKTRACKING
        else:
            return
        if share == 1 and reached - self.height > SURPRISING_GAIN * promise:
            while 2 * share * length < LONGEST_CLIMB:
                further = height_at(2 * share)
                if not further > reached:
                    break
                share *= 2
                reached = further
        self.centre = self.centre + share * move
        self.height = reached

    def _heights_along(self, move: Array, share: float) -> Callable[[float], float]:
        """The likeliest trials are made together, so that several ranks can share them."""
        likely = [share]
        if len(move) >= LOOK_AHEAD:
            likely.append(share / BACKTRACKING)
            if share == 1:
                likely.append(2.0)
        known = dict(zip(likely, self.heights(self.centre + np.outer(likely, move)), strict=True))

        def height_at(share: float) -> float:
            return known[share] if share in known else self.heights((self.centre + share * move)[None])[0]

        return height_at
