"""The readings' information around one point, and how it changes from there."""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.methods.exact.pinning.misfits import Misfits
from omc_mpi.methods.exact.pinning.modes.foreseeing import foreseeing
from omc_mpi.methods.exact.pinning.modes.scoring import DIFFERENCE_STEP, MisfitsAt
from omc_mpi.numerics.arrays import Array, row_norm

PROBE_STEP = 0.1  # In standard deviations.
SCALE_UNIT = np.sqrt(2)  # The information of a log scale is 2.


@dataclass(frozen=True)
class Place:
    """Its directions are in terms of its `axes`. Each second derivative costs a Jacobian."""

    evaluate: MisfitsAt
    centre: Array
    misfits: Misfits
    steps: Array  # Of the differences, for each score.
    axes: Array  # Rows along which the information, with the prior's, is the identity.
    jacobian: Array  # (d, 2 Dy): of the readings' shifts and stretches, along those axes.
    log_mass: float  # The density times the local volume.

    @staticmethod
    def measured(evaluate: MisfitsAt, centre: Array, here: Misfits, steps: Array) -> "Place":
        """The differences are along single scores, since a step along a curved ridge would leave it."""
        identity = np.eye(len(centre))
        slopes = _changes(here, evaluate(centre + np.diag(steps))) / steps[:, None]
        if not np.isfinite(slopes).all():
            return Place(evaluate, centre, here, steps, identity, slopes, -np.inf)
        with_the_prior = np.hstack([slopes, identity])
        turn, roots, _ = np.linalg.svd(with_the_prior, full_matrices=False)
        axes = (turn / roots).T
        log_mass = float(here.log_likelihood[0] - centre @ centre / 2 - np.log(roots).sum())
        return Place(evaluate, centre, here, DIFFERENCE_STEP / row_norm(with_the_prior), axes, axes @ slopes, log_mass)

    @property
    def slopes_by_scales(self) -> Array:
        """Of the log volume. A reading's wider scale gives more room, by the share of a direction that it fixes."""
        shifts, stretches = np.hsplit(self.jacobian, 2)
        return stretches @ np.square(shifts).sum(axis=0) / SCALE_UNIT

    def volume_slopes(self, rng: np.random.Generator) -> Array:
        """The part from second derivatives is a trace, which random signs estimate (Hutchinson 1990).

        Most of that estimate's noise would come from the direction that bends most, so this one is measured apart.
        """
        bending, _ = self.most_bent_by(self.signs(rng))
        probes = bending, self.signs_across(bending, rng)
        ahead = replace(self, evaluate=foreseeing(self.evaluate, np.vstack([*map(self._stencil_along, probes)])))
        return self.slopes_by_scales - sum(ahead.bend_along(each) @ (each @ self.jacobian) for each in probes)

    def most_bent_by(self, move: Array) -> tuple[Array, float]:
        """The direction whose slopes this move changes most, and by how much."""
        directions, strengths, _ = np.linalg.svd(self.bend_along(move), full_matrices=False)
        return directions[:, 0], strengths[0]

    def bend_along(self, move: Array) -> Array:
        """The change of the Jacobian, in the readings' present scales. Where a cliff hides it, it is taken to be 0."""
        changes = _changes(self.misfits, self.evaluate(self._stencil_along(move)))
        jacobian = self.axes @ ((changes[1:] - changes[0]) / self.steps[:, None])
        return np.nan_to_num((jacobian - self.jacobian) / PROBE_STEP, posinf=0.0, neginf=0.0)

    def signs(self, rng: np.random.Generator) -> Array:
        return rng.choice([-1.0, 1.0], len(self.centre))

    def signs_across(self, direction: Array, rng: np.random.Generator) -> Array:
        signs = self.signs(rng)
        return signs - (signs @ direction) * direction

    def _stencil_along(self, move: Array) -> Array:
        there = self.centre + PROBE_STEP * move @ self.axes
        return np.vstack([there, there + np.diag(self.steps)])


def raised(misfits: Misfits, by: Array) -> Misfits:
    return replace(misfits, log_likelihood=misfits.log_likelihood + by)


def tilted(evaluate: MisfitsAt, tilt: Array) -> MisfitsAt:
    """With these slopes added to the log likelihood."""
    return lambda points: raised(evaluate(points), points @ tilt)


def _changes(here: Misfits, around: Misfits) -> Array:
    """In units whose squares add up to the Fisher information. NaN beyond a cliff."""
    shift, stretch = here.moves_to(around)
    changes = np.nan_to_num(np.hstack([shift, SCALE_UNIT * stretch]), posinf=0.0, neginf=0.0)
    return np.where(np.isfinite(around.log_likelihood + here.log_likelihood)[:, None], changes, np.nan)
