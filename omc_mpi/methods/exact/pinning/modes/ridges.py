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
        misses = _ways_up(tilted(place.evaluate, tilt), expected, axes[1:])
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


def _ways_up(evaluate: MisfitsAt, points: Array, axes: Array) -> list[Array]:
    """From each point, one step of a climb that keeps to these axes, in terms of them.

    The climbs' starts are one request, and their slopes another, so that idle ranks can help.
    """
    basis, triangle = np.linalg.qr(axes.T)

    def placed(point: Array, coordinates: Array) -> Array:
        return point + (coordinates - point @ basis) @ basis.T

    def ascent_from(point: Array, here: Misfits) -> Ascent:
        ascent = Ascent(lambda each: evaluate(placed(point, each)), point @ basis, here, first_step=DIFFERENCE_STEP)
        ascent.use_axes(triangle.T)
        return ascent

    starts = evaluate(points)
    ascents = [ascent_from(point, starts[[row]]) for row, point in enumerate(points)]
    going = [row for row, ascent in enumerate(ascents) if not ascent.is_over]
    if going:
        around = evaluate(np.vstack([placed(points[row], ascents[row].stencil) for row in going]))
        for row, own in zip(going, np.split(np.arange(len(around)), len(going)), strict=True):
            ascents[row].step(around[own])
    return [np.linalg.solve(triangle, each.centre - point @ basis) for each, point in zip(ascents, points, strict=True)]


def _following_the_first(earlier: int, curve: Array, flare: float) -> Conditional:
    terms = np.tri(len(POWERS), dtype=int) * bool(earlier)
    return Conditional(np.zeros(earlier), terms, curve, log_scale=flare * (np.arange(earlier + 1) == 1))
