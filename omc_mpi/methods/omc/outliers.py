"""Which roots owe a huge weight to a nearly singular Jacobian."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from omc_mpi.methods.omc.roots import Roots
from omc_mpi.numerics.arrays import Array

# Among the first u-vectors, an outlier is so many times above this quantile of the pilot's u-vectors.
OUTLYING = 20
ORDINARY_LEVEL = 0.9


@dataclass(frozen=True)
class Outliers:
    """A root is one if it is above both limits. A weight that only the prior makes large is right as it is."""

    log_weight: float
    log_volume: float

    @classmethod
    def beside(cls, pilot: Roots, log_weight: Array) -> Self | None:
        """Judged by the heaviest root of each u-vector; `None` if none has weight."""
        rows = np.flatnonzero((log_weight > -np.inf).any(axis=1))
        if not len(rows):
            return None
        heaviest = rows, log_weight[rows].argmax(axis=1)
        return cls(_limit(log_weight[heaviest]), _limit(pilot.log_volume[heaviest]))

    def among(self, roots: Roots, log_weight: Array, tasks: Array) -> Array:
        """The limits rise as the square root of a u-vector's number, not with the size of the round.

        So a longer run measures an ever smaller share of the weight, and tends to the true posterior at any ε.
        """
        rise = 0.5 * np.log1p(tasks / OUTLYING**2)[:, None]
        return (log_weight > self.log_weight + rise) & (roots.log_volume > self.log_volume + rise)


def _limit(logs: Array) -> float:
    return float(np.quantile(logs, ORDINARY_LEVEL) + np.log(OUTLYING))
