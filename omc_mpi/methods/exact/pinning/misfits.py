"""How each reading sits in its own law. From how that changes come the slopes of Fisher scoring."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import ABSENT, Rows

# Of a log likelihood that must be integrated.
FINE_ERROR = 5e-3  # Small enough for slopes.
ROUGH_ERROR = 0.1  # Enough to compare heights.


@dataclass
class Misfits(Rows):
    """Readings that are not pinned have 0."""

    log_likelihood: Array  # (n,)
    residual: Array  # (n, Dy), like the next.
    log_scale: Array  # Of the change in the reading for a unit of residual.
    outlying: Array = ABSENT  # (n,): the largest residual of a reading, in standard deviations.

    def moves_to(self, there: "Misfits") -> tuple[Array, Array]:
        """The shift of each reading's law, in its scales here, and the log of its stretch."""
        stretch = there.log_scale - self.log_scale
        return self.residual - there.residual * np.exp(stretch), stretch

    def changes_to(self, there: "Misfits") -> Array:
        """`(n, 2 Dy)`: how far each law has shifted and stretched, in units whose squares add up to the information."""
        shift, stretch = self.moves_to(there)
        # The information of a log scale is 2. This is about that near the mode, and gives the right step far from it.
        information = 2 * special.exprel(np.log(np.square(self.residual) + np.finfo(float).eps))
        return np.nan_to_num(np.hstack([shift, np.sqrt(information) * stretch]), posinf=0.0, neginf=0.0)
