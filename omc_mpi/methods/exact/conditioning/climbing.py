"""From a start to a mode of the posterior and its curvature, by Newton's method on differences.

The differences are taken along the axes of the last curvature, a fraction of a standard deviation long. So the search
does not care how vague the prior is, and a solver's small errors do not disturb it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.methods.exact.conditioning.likelihood import Likelihood
from omc_mpi.numerics.arrays import Array, row_dot, row_norm
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.evaluator import Evaluator

ITERATIONS, TRIALS = 40, 6
STEP = 0.2  # In standard deviations.
FIRST_WIDTH, GROWTH, SHRINKAGE = 0.05, 5, 4  # Of the axes: at first; at most per iteration; after a step into nothing.
LONGEST_MOVE = 2.0  # In prior standard deviations.
GRAIN = 1e-3  # Far from the mode, differences grow to this share of the last gain, to stay above rounding.
SETTLED = 0.05  # A gain in log density that is not worth another iteration.
MOST_CLIFFS = 8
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

    def holds(self, point: Array) -> Array:
        """Which of the peaks this point is on."""
        offsets = np.linalg.solve(self.axes.swapaxes(1, 2), (point - self.centre)[:, :, None])[:, :, 0]
        return row_norm(offsets) < SAME_MODE + np.sqrt(len(point))


def iteration_cost(dim: int) -> int:
    return dim * (dim + 3) // 2 + 2


@dataclass(frozen=True)
class Climb(Plan[Peaks]):
    likelihood: Likelihood
    limit: int  # Simulations for one start.
    known: Peaks | None  # A search that arrives on one of these ends there.
    gives = Peaks

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Peaks) -> Peaks:
        peaks, stream = carried.map(np.copy), Stream(setup.settings.seed, "climb")
        unsearched = setup.model.prior.dim + len(self.likelihood.latent) - peaks.centre.shape[1]
        for row in range(len(peaks)):

            def heights(points: Array, row: int = row) -> Array:
                a, same = np.pad(points, [(0, 0), (0, unsearched)]), np.zeros(len(points), int)
                return self.likelihood.at(setup, evaluator, same + row, a, stream, same).log_weight[:, 0]

            with np.errstate(all="ignore"):
                peaks[row] = self._climb(
                    heights,
                    peaks.centre[row],
                    lambda row=row: evaluator.halted[row] or evaluator.spent[row] >= self.limit,
                )  # type: ignore[misc]
        return peaks

    def _climb(self, heights: Callable[[Array], Array], centre: Array, spent: Callable[[], bool]) -> Peaks:
        dim, height, cliffs, level, settled = len(centre), heights(centre[None])[0], 0, 1.0, False
        axes, pairs = FIRST_WIDTH * np.eye(dim), np.triu_indices(dim, 1)
        for _ in range(ITERATIONS):
            if settled or spent() or cliffs == MOST_CLIFFS or height == -np.inf:
                break
            if self.known is not None and (on := self.known.holds(centre) & (height <= self.known.height + 1)).any():
                return self.known[on.argmax()]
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
        return Peaks(centre, axes, height, np.array(settled))


def _along(
    heights: Callable[[Array], Array], centre: Array, height: float, move: Array, promise: float
) -> tuple[Array, float]:
    """The whole move; shorter ones if that is worse; and longer ones while it gains more than was promised."""
    share = min(1.0, LONGEST_MOVE / np.abs(move).max())
    for _ in range(TRIALS):
        if (reached := heights((centre + share * move)[None])[0]) > height:
            break
        share /= SHRINKAGE
    else:
        return centre, height
    if share == 1 and reached - height > 1.1 * promise:
        while (
            2 * share * np.abs(move).max() < LONGEST_MOVE
            and (further := heights((centre + 2 * share * move)[None])[0]) > reached
        ):
            share, reached = 2 * share, further
    return centre + share * move, reached
