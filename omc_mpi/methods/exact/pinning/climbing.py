"""From a start to a mode of the posterior and its curvature, by Newton's method on differences.

The differences are taken along the axes of the last curvature, a fraction of a standard deviation long. So the search
does not care how vague the prior is, and a solver's small errors do not disturb it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.methods.exact.pinning.likelihood import Likelihood
from omc_mpi.numerics.arrays import Array, log_normal, row_dot, row_norm
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.evaluation.evaluator import Evaluator

ITERATIONS, TRIALS = 40, 6
STEP = 0.2  # In standard deviations.
FIRST_WIDTH, GROWTH, SHRINKAGE = 0.05, 5, 4  # Of the axes: at first; at most per iteration; after a step into nothing.
LONGEST_MOVE = 2.0  # In prior standard deviations.
GRAIN = 1e-3  # Far from the mode, differences grow to this share of the last gain, to stay above rounding.
SETTLED = 0.05  # A gain in log density that is not worth another iteration.
MOST_CLIFFS = 8
LOOK_AHEAD = 6  # From so many scores on, likely next trials add little to an iteration, and are made with the first.
FLAT, SAME_HEIGHT = 1e-12, 1.0  # Differences in log density.
SAME_MODE = 2.0  # Standard deviations, beyond the typical distance from a mode.


@dataclass
class Peaks(Rows):
    centre: Array  # (n, k): in the first k scores. The others are 0.
    axes: Array  # (n, k, k): one standard deviation along each row.
    height: Array  # The log density.
    settled: Array

    @property
    def log_mass(self) -> Array:
        return self.height + np.linalg.slogdet(self.axes)[1]

    def distances(self, point: Array) -> Array:
        """From each peak, in its own standard deviations."""
        return row_norm(np.linalg.solve(self.axes.swapaxes(1, 2), (point - self.centre)[:, :, None])[:, :, 0])

    def near(self, point: Array) -> Array:
        return self.distances(point) < SAME_MODE + np.sqrt(len(point))

    def holds(self, point: Array, height: float) -> Array:
        """Which peaks this point is on. Under a latent switch, a narrow and a wide peak may share one place."""
        fall = self.distances(point) ** 2 / 2
        return self.near(point) & (np.abs(self.height - fall - height) < SAME_HEIGHT + fall)


def iteration_cost(dim: int) -> int:
    return dim * (dim + 3) // 2 + 2


@dataclass(frozen=True)
class Climb(Plan[Peaks]):
    likelihood: Likelihood
    limit: int  # Simulations for one start.
    known: Peaks | None  # A search that arrives on one of these ends there.
    gives = Peaks

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Peaks) -> Peaks:
        with np.errstate(all="ignore"):
            return Peaks.join(
                [self._from(setup, evaluator, row, start)[None] for row, start in enumerate(carried.centre)]
            )

    def _from(self, setup: Setup, evaluator: Evaluator, row: int, start: Array) -> Peaks:
        """Scores that do not move the likelihood, as with a switch, stay put: the prior would pull them off a cliff."""
        unsearched = setup.model.prior.dim + len(self.likelihood.latent) - len(start)
        stream, axes = Stream(setup.settings.seed, "climb"), np.eye(len(start))

        def log_likelihoods(points: Array) -> Array:
            a, same = np.pad(points, [(0, 0), (0, unsearched)]), np.zeros(len(points), int)
            rows = self.likelihood.at(setup, evaluator, same + row, a, stream, same)
            return rows.log_weight[:, 0] - log_normal(a).sum(axis=1)

        here, *around = log_likelihoods(start + STEP * np.vstack([0 * start, axes, -axes]))
        free = np.flatnonzero(~(np.abs(np.reshape(around, (2, -1)) - here) < FLAT).any(axis=0))

        def placed(points: Array) -> Array:
            return np.where(np.isin(np.arange(len(start)), free), points @ axes[free], start)

        def heights(points: Array) -> Array:
            return log_likelihoods(placed(points)) - row_dot(points, points) / 2

        def ended(centre: Array, height: float) -> bool:
            known = self.known is not None and self.known.holds(placed(centre), height).any()
            return bool(known or evaluator.halted[row] or evaluator.spent[row] >= self.limit)

        peak = _climb(heights, start[free], here - start[free] @ start[free] / 2, ended)
        centre = placed(peak.centre)
        if self.known is not None and (on := self.known.holds(centre, float(peak.height))).any():
            return self.known[on.argmax()]
        axes[np.ix_(free, free)] = peak.axes
        return Peaks(centre, axes, peak.height, peak.settled)


def _climb(
    heights: Callable[[Array], Array], centre: Array, height: float, ended: Callable[[Array, float], bool]
) -> Peaks:
    dim, cliffs, level, settled = len(centre), 0, 1.0, not len(centre)
    axes, pairs = FIRST_WIDTH * np.eye(dim), np.triu_indices(dim, 1)
    for _ in range(ITERATIONS):
        if settled or cliffs == MOST_CLIFFS or height == -np.inf or ended(centre, height):
            break
        points = centre + STEP * np.concatenate([axes, -axes, axes[pairs[0]] + axes[pairs[1]]])
        around = heights(points)
        if not np.isfinite(around).all():
            axes, cliffs = axes / SHRINKAGE, cliffs + 1
            continue
        ahead, behind, across = np.split(around - height, [dim, 2 * dim])
        curvature = np.diag(ahead + behind)
        curvature[pairs] = curvature[pairs[::-1]] = across - ahead[pairs[0]] - ahead[pairs[1]]
        bends, directions = np.linalg.eigh(-curvature / STEP**2)
        # Where the density is not concave, it is taken to bend at least as the prior does.
        axes = directions.T @ axes
        bends = np.maximum(np.abs(bends), row_dot(axes, axes) / 2)
        slopes = directions.T @ (ahead - behind) / (2 * STEP)
        promise, before = slopes**2 @ (1 / bends) / 2, height
        if promise > SETTLED:
            centre, height = _along(heights, centre, height, slopes / bends @ axes, promise)
        if around.max() > height:
            centre, height = points[around.argmax()], around.max()
        settled = level == 1 and height - before < SETTLED and np.abs(np.log(bends)).max() < 2 * np.log(GROWTH)
        level = max(1.0, GRAIN * (height - before))
        axes *= np.minimum(np.sqrt(level / bends), GROWTH)[:, None]
        axes /= np.maximum(row_norm(axes) / np.sqrt(2), 1)[:, None]
    return Peaks(centre, axes, np.array(height), np.array(settled))


def _along(
    heights: Callable[[Array], Array], centre: Array, height: float, move: Array, promise: float
) -> tuple[Array, float]:
    """The whole move; shorter ones if that is worse; and longer ones while it gains more than was promised."""
    share = min(1.0, LONGEST_MOVE / np.abs(move).max())
    likely = share * np.array([1, 1 / SHRINKAGE, 2][: 1 if len(move) < LOOK_AHEAD else 2 + (share == 1)])
    known = dict(zip(likely, heights(centre + likely[:, None] * move), strict=True))

    def height_at(share: float) -> float:
        return known[share] if share in known else heights((centre + share * move)[None])[0]

    for _ in range(TRIALS):
        if (reached := height_at(share)) > height:
            break
        share /= SHRINKAGE
    else:
        return centre, height
    if share == 1 and reached - height > 1.1 * promise:
        while 2 * share * np.abs(move).max() < LONGEST_MOVE and (further := height_at(2 * share)) > reached:
            share, reached = 2 * share, further
    return centre + share * move, reached
