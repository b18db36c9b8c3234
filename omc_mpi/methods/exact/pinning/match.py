"""Which draw each statistic is a function of."""

from dataclasses import dataclass, fields

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows


@dataclass
class Match(Rows):
    """One row per statistic. One with no draw is solved for if it is `smooth`, and else must equal the data."""

    draw: Array  # The number of its draw on the tape, or -1.
    root: Array  # That draw's value when the statistic equals the data, at some θ.
    slope: Array  # Of the gap to the data, by the draw, at that root.
    step: Array  # A change of the draw that is small, but well above rounding.
    spread: Array  # Of the draw's law.
    tolerance: Array  # A gap that is mere rounding.
    fixed: Array  # Whether root and slope are the same at every θ.
    discrete: Array
    logged: Array  # Whether the gap is log(statistic / data), which is then linear in the draw.
    smooth: Array
    atom: Array  # Whether it has been seen to equal the data over a range of its draw.
    folded: Array  # Whether it follows its draw near the root but not far from it, and so has further roots.
    unsteered: Array  # Whether plain draws move it.

    @staticmethod
    def blank(tolerance: Array) -> "Match":
        columns = {field.name: np.zeros(len(tolerance), bool) for field in fields(Match)}
        columns |= {name: np.ones(len(tolerance)) for name in ("root", "slope", "step", "spread")}
        return Match.of(columns, draw=np.full(len(tolerance), -1), tolerance=tolerance)

    def gaps(self, statistics: Array, observed: Array) -> Array:
        return np.where(self.logged, np.log(statistics / observed), statistics - observed)

    def log_slopes(self, slopes: Array, observed: Array) -> Array:
        """The log Jacobian from the draws to the statistics. Counts have none."""
        sizes = np.abs(slopes * np.where(self.logged, observed, 1.0))
        return np.log(np.where(self.discrete, 1.0, sizes)).sum(axis=-1)
