"""From a mode to where its mass lies.

Where one score sets the spread of many, as a scale or a gain does, the density is highest in a narrow neck that holds
almost nothing. The mass is where the density times the local volume is greatest, and the readings' information gives
that volume. To second order this point is the posterior mean.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from omc_mpi.inference.bent import Bent, Conditional
from omc_mpi.inference.mixture import Student
from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.methods.exact.pinning.misfits import Misfits
from omc_mpi.methods.exact.pinning.modes.peaks import Peaks
from omc_mpi.methods.exact.pinning.modes.scoring import DIFFERENCE_STEP, Ascent, MisfitsAt
from omc_mpi.methods.exact.pinning.target import PinnedTarget
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.numerics.rows import Rows
from omc_mpi.simulation.evaluation.evaluator import Evaluator

MOST_PULLS = 8
STEPS_OF_A_PULL = 3
LONGEST_PULL = 4.0  # In standard deviations, like the next.
PROBE_STEP = 0.1
PULL_FRACTIONS = (1.0, 0.3)
WORTH_A_PULL = 0.5  # A gain in log mass.
POWERS = np.array([1, 2, 3])
FLANKS = np.array([-2.5, -1.5, 1.5, 2.5])  # Where a curved ridge is located, in standard deviations along it.
SLIGHT_CURVE = 0.2
MOST_FLARE = 0.5  # A slope that is measured at one point says little of a width far from it.
# Costs, in iterations of a climb.
PULL_ITERATIONS = 7
OTHER_ITERATIONS = 3  # A curved ridge takes five more.


@dataclass
class Bulks(Rows):
    """Each lies along a ridge, in the scores that are free."""

    centre: Array  # (n, d)
    axes: Array  # (n, d, d): one standard deviation along each row. The first follows the ridge.
    curve: Array  # (n, d, 3): the shift along each axis, for the `POWERS` of the way along the ridge.
    flare: Array  # (n, d): the slope along the ridge of each one's log width.
    gain: Array  # In log mass, over the mode.

    def in_place_of(self, laplace: Student, free: Array) -> Bent:
        """For one row. The other scores keep their law, and come last."""
        places = laplace.frame[free].argmax(axis=1)
        centre = laplace.centre.copy()
        centre[places] = self.centre
        axes = np.zeros((len(centre), len(free)))
        axes[places] = self.axes.T
        factor = np.hstack([axes, np.delete(laplace.factor, places, axis=1)])
        others = 0, len(centre) - len(free)
        curves = np.pad(self.curve, (others, (0, 0)))
        flares = np.pad(self.flare, others)
        return Bent(laplace.frame, centre, factor, tuple(map(_following_the_first, range(len(centre)), curves, flares)))


@dataclass(frozen=True)
class Centre(Plan[Bulks]):
    target: PinnedTarget
    free: Array  # The scores that the likelihood is smooth in.
    pulls: int  # At most.
    gives = Bulks

    @np.errstate(all="ignore")
    def advance(self, setup: Setup, evaluator: Evaluator, carried: Peaks) -> Bulks:
        return Bulks.join([self._centre(setup, evaluator, row, carried[row])[None] for row in range(len(carried))])

    def _centre(self, setup: Setup, evaluator: Evaluator, row: int, peak: Peaks) -> Bulks:
        def misfits(points: Array) -> Misfits:
            whole = np.tile(peak.centre, (len(points), 1))
            whole[:, self.free] = points
            return self.target.misfits(setup, evaluator, np.full(len(points), row), whole)

        walk = Walk(misfits, peak.centre[self.free], peak.axes[np.ix_(self.free, self.free)])
        for _ in range(self.pulls):
            if evaluator.halted[row] or not walk.pull():
                break
        return walk.bulk()


def affordable_pulls(iterations: float) -> int:
    """For the cost of so many iterations of a climb."""
    return int(min((iterations - OTHER_ITERATIONS) // PULL_ITERATIONS, MOST_PULLS))


@dataclass(frozen=True)
class _Place:
    centre: Array
    misfits: Misfits
    steps: Array  # Of the differences, for each score.
    axes: Array  # Rows along which the information, with the prior's, is the identity.
    jacobian: Array  # (d, 2 Dy): of the readings' laws, along those axes.
    log_mass: float


class Walk:
    """Climbs under a tilt that stands in for the slope of the log volume. Each is kept only if the mass has grown."""

    def __init__(self, evaluate: MisfitsAt, mode: Array, axes: Array) -> None:
        self._evaluate = evaluate
        self._rng = np.random.default_rng(0)
        self._tilt = np.zeros(len(mode))
        steps = DIFFERENCE_STEP / row_norm(np.linalg.inv(axes))
        self.place = self._measured(mode, evaluate(mode[None]), steps)
        self.gain = 0.0

    def pull(self) -> bool:
        """Whether another is likely to gain more."""
        if not np.isfinite(self.place.log_mass):
            return False
        wanted = self._volume_slopes() - self.place.axes @ self._tilt
        length = np.linalg.norm(wanted)
        if not length**2 / 2 > WORTH_A_PULL:
            return False
        change = np.linalg.solve(self.place.axes, wanted) * min(1, LONGEST_PULL / length)
        for fraction in PULL_FRACTIONS:
            tilt = self._tilt + fraction * change
            place = self._climbed(tilt)
            gain = place.log_mass - self.place.log_mass
            if gain > 0:
                self.gain += gain
                self.place = place
                self._tilt = tilt
                return gain > WORTH_A_PULL
        return False

    def bulk(self) -> Bulks:
        """With the shape that the second derivatives along the ridge imply."""
        place = self.place
        curve = np.zeros((len(place.centre), len(POWERS)))
        if not self.gain:
            return Bulks(place.centre, place.axes, curve, curve[:, 0], np.array(0.0))
        ridge = self._ridge()
        bend = self._bend_along(ridge)
        flare, across = _flaring(place.jacobian, ridge, bend)
        axes = np.vstack([ridge, across]) @ place.axes
        curve[1:, 1] = -across @ place.jacobian @ (ridge @ bend) / 2
        if np.linalg.norm(curve) > SLIGHT_CURVE:
            ways = FLANKS[:, None] ** POWERS
            found = place.centre + FLANKS[:, None] * axes[0] + ways @ curve.T @ axes
            misses = [self._way_to_the_ridge(each, axes[1:]) for each in found]
            curve[1:] += np.linalg.lstsq(ways, misses)[0].T
        return Bulks(place.centre, axes, curve, np.append(0, flare), np.array(self.gain))

    def _way_to_the_ridge(self, point: Array, across: Array) -> Array:
        """Along these axes. A thin ridge soon leaves the parabola that touches it."""
        basis, triangle = np.linalg.qr(across.T)
        start = point @ basis

        def tilted(coordinates: Array) -> Misfits:
            points = point + (coordinates - start) @ basis.T
            return _raised(self._evaluate(points), points @ self._tilt)

        ascent = Ascent(tilted, start, tilted(start[None]), first_step=DIFFERENCE_STEP)
        ascent.use_axes(triangle.T)
        if not ascent.is_over:
            ascent.step()
        return np.linalg.solve(triangle, ascent.centre - start)

    def _ridge(self) -> Array:
        """The direction in which the readings bend most; or their scales change most, if that is more."""
        bending, strength = self._most_bending(self._signs())
        by_scales = self._slopes_by_scales()
        change = np.linalg.norm(by_scales) / np.sqrt(len(by_scales))
        if change > strength:
            return by_scales / np.linalg.norm(by_scales)
        # Moves across the ridge change the readings' slopes by the score that scales them, and by no other.
        return self._most_bending(self._signs_across(bending))[0]

    def _climbed(self, tilt: Array) -> _Place:
        def tilted(points: Array) -> Misfits:
            return _raised(self._evaluate(points), points @ tilt)

        start = self.place
        ascent = Ascent(tilted, start.centre, _raised(start.misfits, start.centre @ tilt), first_step=DIFFERENCE_STEP)
        ascent.use_axes(start.axes)
        for _ in range(STEPS_OF_A_PULL):
            if not ascent.is_over:
                ascent.step()
        return self._measured(ascent.centre, _raised(ascent.here, -ascent.centre @ tilt), start.steps)

    def _measured(self, centre: Array, here: Misfits, steps: Array) -> _Place:
        """The differences are along single scores, since a step along a curved ridge would leave it."""
        slopes = _changes(here, self._evaluate(centre + np.diag(steps))) / steps[:, None]
        if not np.isfinite(slopes).all():
            return _Place(centre, here, steps, np.eye(len(centre)), slopes, -np.inf)
        with_the_prior = np.hstack([slopes, np.eye(len(centre))])
        turn, roots, _ = np.linalg.svd(with_the_prior, full_matrices=False)
        axes = (turn / roots).T
        log_mass = here.log_likelihood[0] - centre @ centre / 2 - np.log(roots).sum()
        return _Place(centre, here, DIFFERENCE_STEP / row_norm(with_the_prior), axes, axes @ slopes, float(log_mass))

    def _volume_slopes(self) -> Array:
        """Along the axes. The part from second derivatives is a trace, which random signs estimate (Hutchinson 1990).

        Most of that estimate's noise would come from the direction that bends most, so this one is measured apart.
        """
        bending, _ = self._most_bending(self._signs())
        probes = bending, self._signs_across(bending)
        return self._slopes_by_scales() - sum(self._bend_along(each) @ (each @ self.place.jacobian) for each in probes)

    def _slopes_by_scales(self) -> Array:
        """A reading's wider scale gives more room, by the share of a direction that it fixes."""
        shifts, stretches = np.hsplit(self.place.jacobian, 2)
        return stretches @ np.square(shifts).sum(axis=0) / np.sqrt(2)

    def _most_bending(self, move: Array) -> tuple[Array, float]:
        """The direction whose slopes this move changes most, and by how much."""
        directions, strengths, _ = np.linalg.svd(self._bend_along(move), full_matrices=False)
        return directions[:, 0], strengths[0]

    def _signs(self) -> Array:
        return self._rng.choice([-1.0, 1.0], len(self._tilt))

    def _signs_across(self, direction: Array) -> Array:
        signs = self._signs()
        return signs - (signs @ direction) * direction

    def _bend_along(self, move: Array) -> Array:
        """The change of the Jacobian, in the readings' present scales. Where a cliff hides it, it is taken to be 0."""
        place = self.place
        there = place.centre + PROBE_STEP * move @ place.axes
        changes = _changes(place.misfits, self._evaluate(np.vstack([there, there + np.diag(place.steps)])))
        jacobian = place.axes @ ((changes[1:] - changes[0]) / place.steps[:, None])
        return np.nan_to_num((jacobian - place.jacobian) / PROBE_STEP, posinf=0.0, neginf=0.0)


def _flaring(jacobian: Array, ridge: Array, bend: Array) -> tuple[Array, Array]:
    """The slopes of the log widths along a ridge, and the directions across it that have them."""
    across = linalg.null_space(ridge[None]).T
    shifts, stretches = np.hsplit(jacobian, 2)
    rescaling = np.hstack([shifts * (ridge @ stretches) / np.sqrt(2), np.zeros(stretches.shape)])
    widening = across @ (rescaling - bend) @ jacobian.T @ across.T
    flare, turn = np.linalg.eigh((widening + widening.T) / 2)
    return flare.clip(-MOST_FLARE, MOST_FLARE), turn.T @ across


def _following_the_first(earlier: int, curve: Array, flare: float) -> Conditional:
    terms = np.tri(len(POWERS), dtype=int) * bool(earlier)
    return Conditional(np.zeros(earlier), terms, curve, log_scale=flare * (np.arange(earlier + 1) == 1))


def _raised(misfits: Misfits, by: Array) -> Misfits:
    return replace(misfits, log_likelihood=misfits.log_likelihood + by)


def _changes(here: Misfits, around: Misfits) -> Array:
    """In units whose squares add up to the Fisher information, which for a log scale is 2. NaN beyond a cliff."""
    shift, stretch = here.moves_to(around)
    changes = np.nan_to_num(np.hstack([shift, np.sqrt(2) * stretch]), posinf=0.0, neginf=0.0)
    return np.where(np.isfinite(around.log_likelihood + here.log_likelihood)[:, None], changes, np.nan)
