"""From a round's rows to a weighted ensemble. It needs no model, so it can be read off a checkpoint."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from omc_mpi.numerics import weights
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.results.status import Status


@dataclass
class Particles(Rows):
    """What every method's rounds give, for n u-vectors with K points each."""

    theta: Array  # (n, K, Dθ), and finite.
    distance: Array  # (n, K), like the next three.
    log_weight: Array = ABSENT  # -inf unless the status is ACCEPTED.
    status: Array = ABSENT
    floor: Array = ABSENT  # Optional: the share of the distance that is left at the best θ.
    residual: Array = ABSENT  # (n, K, Dy), optional; or (n, Dy) if K is 1. ABC keeps it, to test its ε.
    bend: Array = ABSENT  # (n,), optional: how far the simulator leaves its linear model, in ε; NaN if untested.
    kept: Array = ABSENT  # (n, width), if K is 1 and the method can condition the model's kept values on the data.
    unobserved: Array = ABSENT  # (n, gaps), likewise: the statistics that the data lack, given those that they have.
    simulations: Array = ABSENT  # (n,), which the driver fills.


@dataclass(frozen=True)
class Ensemble:
    rows: Particles
    epsilon: float

    @property
    def size(self) -> int:
        return len(self.rows.status)

    def shares(self) -> Array:
        """The normalised weight of each u-vector."""
        points = weights.normalise(self.rows.log_weight)
        return points[:, 0] if points.shape[1] == 1 else points.sum(axis=1)

    @cached_property
    def ess(self) -> float:
        return weights.effective_size(self.shares())

    @cached_property
    def accepted(self) -> int:
        return int(np.count_nonzero((self.rows.log_weight > -np.inf).any(axis=1)))

    def count(self, status: Status, alone: bool = False) -> int:
        """The u-vectors with a point in this status; if `alone`, only those with no accepted point."""
        found = (self.rows.status == int(status)).any(axis=1)
        if alone:
            found &= ~(self.rows.status == int(Status.ACCEPTED)).any(axis=1)
        return int(np.count_nonzero(found))

    def points(self) -> tuple[Array, Particles]:
        """The index and row of each point with weight, and of the nearest for each u-vector that has none."""
        rows = self.rows
        points = Particles(rows.theta, rows.distance, rows.log_weight, rows.status)
        if rows.status.shape[1] == 1:
            return np.arange(self.size), Particles.of(points[:, 0], simulations=rows.simulations, kept=rows.kept)
        kept = rows.log_weight > -np.inf
        empty = np.flatnonzero(~kept.any(axis=1))
        copies = rows.status[empty] == int(Status.DUPLICATE)
        kept[empty, np.where(copies, np.inf, rows.distance[empty]).argmin(axis=1)] = True
        index = np.nonzero(kept)[0]
        simulations = np.where(np.diff(index, prepend=-1) > 0, rows.simulations[index], 0)
        return index, Particles.of(points[kept], simulations=simulations)
