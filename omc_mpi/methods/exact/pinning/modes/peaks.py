"""Modes of the posterior, each with the normal law that its curvature suggests: Laplace's approximation."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.inference.mixture import Student
from omc_mpi.methods.exact.pinning.modes.landscape import REST
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.numerics.rows import Rows

SAME_PLACE = 2.0  # Standard deviations, beyond the typical distance from a mode.
SAME_HEIGHT = 1.0  # A difference in log density.


@dataclass
class Peaks(Rows):
    centre: Array  # (n, d). Latent draws that play no part are at `REST`.
    axes: Array  # (n, d, d): one standard deviation along each row.
    height: Array  # The log density.
    settled: Array  # Whether the climb converged.
    misfit: Array  # The largest residual of a reading, in standard deviations.
    # A law for the mass around it, which is not at the top if the peak is skewed.
    bulk_centre: Array
    bulk_axes: Array

    @property
    def log_mass(self) -> Array:
        return self.height + np.linalg.slogdet(self.axes)[1]

    def distances(self, point: Array) -> Array:
        """From each peak, in its own standard deviations. The scores that it has at rest do not count."""
        offsets = np.where(self.centre == REST, 0.0, point - self.centre)[:, :, None]
        return row_norm(np.linalg.solve(self.axes.swapaxes(1, 2), offsets)[:, :, 0])

    def near(self, point: Array) -> Array:
        return self.distances(point) < SAME_PLACE + np.sqrt(np.count_nonzero(self.centre != REST, axis=1))

    def holds(self, point: Array, height: float) -> Array:
        """Which peaks this point is on. Under a latent switch, a narrow and a wide peak may share one place."""
        fall = self.distances(point) ** 2 / 2
        return self.near(point) & (np.abs(self.height - fall - height) < SAME_HEIGHT + fall)

    def students(self) -> list[Student]:
        return list(map(_student, self.bulk_centre, self.bulk_axes))

    def shares(self, parameters: int) -> Array:
        """Of a proposal. Curvature says only roughly how heavy a mode is, so the shares are evened out.

        A light mode that lies far from the best counts for more, since it may make most of a variance.
        """
        best = self[self.log_mass.argmax()]
        offsets = (self.centre - best.centre)[:, :parameters] / row_norm(best.axes.T)[:parameters]
        importance = np.minimum(self.log_mass + np.log1p(np.square(offsets).max(axis=1)), self.log_mass.max())
        return np.asarray(special.softmax(importance / 2))


def _student(centre: Array, axes: Array) -> Student:
    moved = centre != REST
    factor = np.linalg.qr(axes[np.ix_(moved, moved)]).R.T
    return Student(np.eye(len(centre))[:, moved], centre[moved], factor * np.sign(np.diag(factor)))
