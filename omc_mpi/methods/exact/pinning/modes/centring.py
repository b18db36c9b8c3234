"""From a mode to where its mass lies.

Where one score sets the spread of many, as a scale or a gain does, the density is highest in a narrow neck that holds
almost nothing. The mass is where the density times the local volume is greatest, and the readings' information gives
that volume. To second order this point is the posterior mean.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.methods.exact.pinning.misfits import Misfits
from omc_mpi.methods.exact.pinning.modes.curving import Place, raised, tilted
from omc_mpi.methods.exact.pinning.modes.peaks import Peaks
from omc_mpi.methods.exact.pinning.modes.ridges import Ridges, ridge_through
from omc_mpi.methods.exact.pinning.modes.scoring import DIFFERENCE_STEP, Ascent, MisfitsAt
from omc_mpi.methods.exact.pinning.target import PinnedTarget
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.simulation.evaluation.evaluator import Evaluator

MOST_PULLS = 8
STEPS_OF_A_PULL = 3
LONGEST_PULL = 4.0  # In standard deviations.
PULL_FRACTIONS = (1.0, 0.3)
WORTH_A_PULL = 0.5  # A gain in log mass.
# Costs, in iterations of a climb.
PULL_ITERATIONS = 7
OTHER_ITERATIONS = 3  # A curved ridge takes five more.


@dataclass(frozen=True)
class Centre(Plan[Ridges]):
    target: PinnedTarget
    free: Array  # The scores that the likelihood is smooth in.
    pulls: int  # At most.
    gives = Ridges

    @np.errstate(all="ignore")
    def advance(self, setup: Setup, evaluator: Evaluator, carried: Peaks) -> Ridges:
        return Ridges.join([self._centre(setup, evaluator, row, carried[row])[None] for row in range(len(carried))])

    def _centre(self, setup: Setup, evaluator: Evaluator, row: int, peak: Peaks) -> Ridges:
        def misfits(points: Array) -> Misfits:
            whole = np.tile(peak.centre, (len(points), 1))
            whole[:, self.free] = points
            return self.target.misfits(setup, evaluator, np.full(len(points), row), whole)

        walk = _Walk(misfits, peak.centre[self.free], peak.axes[np.ix_(self.free, self.free)])
        for _ in range(self.pulls):
            if evaluator.halted[row] or not walk.pull():
                break
        return walk.ridge()


def affordable_pulls(iterations: float) -> int:
    """For the cost of so many iterations of a climb."""
    return int(min((iterations - OTHER_ITERATIONS) // PULL_ITERATIONS, MOST_PULLS))


class _Walk:
    """Climbs under a tilt that stands in for the slope of the log volume. Each is kept only if the mass has grown."""

    def __init__(self, evaluate: MisfitsAt, mode: Array, axes: Array) -> None:
        self._rng = np.random.default_rng(0)
        self._tilt = np.zeros(len(mode))
        steps = DIFFERENCE_STEP / row_norm(np.linalg.inv(axes))
        self._place = Place.measured(evaluate, mode, evaluate(mode[None]), steps)
        self._gain = 0.0

    def pull(self) -> bool:
        """Whether another is likely to gain more."""
        start = self._place
        if not np.isfinite(start.log_mass):
            return False
        wanted = start.volume_slopes(self._rng) - start.axes @ self._tilt
        length = np.linalg.norm(wanted)
        if not WORTH_A_PULL < length**2 / 2 < np.inf:
            return False
        change = np.linalg.solve(start.axes, wanted) * min(1, LONGEST_PULL / length)
        for fraction in PULL_FRACTIONS:
            tilt = self._tilt + fraction * change
            place = _climbed(start, tilt)
            gain = place.log_mass - start.log_mass
            if gain > 0:
                self._gain += gain
                self._place = place
                self._tilt = tilt
                return gain > WORTH_A_PULL
        return False

    def ridge(self) -> Ridges:
        if not np.isfinite(self._place.log_mass):
            return Ridges.unknown(self._place)
        return ridge_through(self._place, self._tilt, self._rng, has_moved=self._gain > WORTH_A_PULL)


def _climbed(start: Place, tilt: Array) -> Place:
    here = raised(start.misfits, start.centre @ tilt)
    ascent = Ascent(tilted(start.evaluate, tilt), start.centre, here, first_step=DIFFERENCE_STEP)
    ascent.use_axes(start.axes)
    for _ in range(STEPS_OF_A_PULL):
        if not ascent.is_over:
            ascent.step()
    return Place.measured(start.evaluate, ascent.centre, raised(ascent.here, -ascent.centre @ tilt), start.steps)
