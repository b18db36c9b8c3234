"""The simulator's noise at one θ: how large it is, and whether it comes in steps."""

import numpy as np

from omc_mpi.inference.noise import measure
from omc_mpi.inference.stages import Driver
from omc_mpi.numerics.arrays import Array, row_norm


class Noise:
    def __init__(self, driver: Driver, name: str, theta: Array, scale: Array) -> None:
        self.draws = measure(driver, theta, name)
        self.size = float(row_norm(self.draws).mean())
        self.stepped = any(_has_steps(column) for column in (self.draws * scale).T)
        """Whether some statistic takes separate values, like a count."""


def _has_steps(draws: Array) -> bool:
    """Whether the draws differ by whole numbers, or repeat several values. One repeated value may be a mere bound."""
    values, counts = np.unique(draws, return_counts=True)
    gaps = np.diff(values)
    whole = len(gaps) and np.abs(gaps - np.maximum(np.rint(gaps), 1)).max() < 1e-6 and gaps.max() < 1e6
    return bool(whole or np.count_nonzero(counts > 1) > 2)
