"""The curve and the flare of the ridge that runs through the mass of a mode, from the readings' second derivatives."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from omc_mpi.inference.bent import Bent, Conditional
from omc_mpi.inference.mixture import Student
from omc_mpi.methods.exact.pinning.misfits import Misfits
from omc_mpi.methods.exact.pinning.modes.curving import SCALE_UNIT, Place, tilted
from omc_mpi.methods.exact.pinning.modes.scoring import DIFFERENCE_STEP, Ascent, MisfitsAt
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows

POWERS = np.array([1, 2, 3])
FLANKS = np.array([-2.5, -1.5, 1.5, 2.5])  # Where a curved ridge is located, in standard deviations along it.
SLIGHT_CURVE = 0.2
MOST_FLARE = 0.5  # A slope that is measured at one point says little of a width far from it.


@dataclass
class Ridges(Rows):
    """In the scores that are free."""

    centre: Array  # (n, d)
    axes: Array  # (n, d, d): one standard deviation along each row. The first follows the ridge.
    curve: Array  # (n, d, 3): the shift along each axis, for the `POWERS` of the way along the ridge.
    flare: Array  # (n, d): the slope along the ridge of each one's log width.
    matters: Array  # Whether it is curved, or lies away from the mode.

    @staticmethod
    def unknown(place: Place) -> "Ridges":
        """One row."""
        dim = len(place.centre)
        return Ridges(place.centre, place.axes, np.zeros((dim, len(POWERS))), np.zeros(dim), np.array(False))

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


def ridge_through(place: Place, tilt: Array, rng: np.random.Generator, *, has_moved: bool) -> Ridges:
    """One row. The place is the top under this tilt."""
    along = _direction(place, rng)
    bend = place.bend_along(along)
    flare, across = _flaring(place.jacobian, along, bend)
    axes = np.vstack([along, across]) @ place.axes
    curve = np.zeros((len(axes), len(POWERS)))
    curve[1:, 1] = -across @ place.jacobian @ (along @ bend) / 2
    is_curved = np.linalg.norm(curve) > SLIGHT_CURVE
    if is_curved:  # A thin ridge soon leaves the parabola that touches it.
        ways = FLANKS[:, None] ** POWERS
        expected = place.centre + FLANKS[:, None] * axes[0] + ways @ curve.T @ axes
        misses = [_way_up(tilted(place.evaluate, tilt), each, axes[1:]) for each in expected]
        curve[1:] += np.linalg.lstsq(ways, misses)[0].T
    return Ridges(place.centre, axes, curve, np.append(0, flare), np.array(has_moved or is_curved))


def _direction(place: Place, rng: np.random.Generator) -> Array:
    """In which the readings bend most; or their scales change most, if that is more."""
    bending, strength = place.most_bent_by(place.signs(rng))
    by_scales = place.slopes_by_scales
    length = np.linalg.norm(by_scales)
    if length / np.sqrt(len(by_scales)) > strength:
        return by_scales / length
    # Moves across the ridge change the readings' slopes by the score that scales them, and by no other.
    return place.most_bent_by(place.signs_across(bending, rng))[0]


def _flaring(jacobian: Array, along: Array, bend: Array) -> tuple[Array, Array]:
    """The slopes of the log widths along a ridge, and the directions across it that have them."""
    across = linalg.null_space(along[None]).T
    shifts, stretches = np.hsplit(jacobian, 2)
    rescaling = np.hstack([shifts * (along @ stretches) / SCALE_UNIT, np.zeros(stretches.shape)])
    widening = across @ (rescaling - bend) @ jacobian.T @ across.T
    flare, turn = np.linalg.eigh((widening + widening.T) / 2)
    return flare.clip(-MOST_FLARE, MOST_FLARE), turn.T @ across


def _way_up(evaluate: MisfitsAt, point: Array, axes: Array) -> Array:
    """One step of a climb that keeps to these axes, in terms of them."""
    basis, triangle = np.linalg.qr(axes.T)
    start = point @ basis

    def within(coordinates: Array) -> Misfits:
        return evaluate(point + (coordinates - start) @ basis.T)

    ascent = Ascent(within, start, within(start[None]), first_step=DIFFERENCE_STEP)
    ascent.use_axes(triangle.T)
    if not ascent.is_over:
        ascent.step()
    return np.linalg.solve(triangle, ascent.centre - start)


def _following_the_first(earlier: int, curve: Array, flare: float) -> Conditional:
    terms = np.tri(len(POWERS), dtype=int) * bool(earlier)
    return Conditional(np.zeros(earlier), terms, curve, log_scale=flare * (np.arange(earlier + 1) == 1))
