"""From a round's fields to a weighted ensemble. It needs no model, so it can be read off a checkpoint.

Every method's rounds give these fields, for n u-vectors with K points each:

    theta        (n, K, Dθ)   finite
    log_weight   (n, K)       -inf unless the status is ACCEPTED
    distance     (n, K)
    status       (n, K)       a `Status`
    floor        (n, K)       omc only: the share of the distance that is left at θ*
    bend         (n,)         optional: how far the simulator leaves its linear model, in ε; NaN if untested
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from omc_mpi.numerics import weights
from omc_mpi.numerics.arrays import Array, Fields
from omc_mpi.results.status import Status


@dataclass(frozen=True)
class Ensemble:
    fields: Fields
    epsilon: float

    @property
    def size(self) -> int:
        return len(self.fields["status"])

    def shares(self) -> Array:
        """The normalised weight of each u-vector."""
        points = weights.normalise(self.fields["log_weight"])
        return points[:, 0] if points.shape[1] == 1 else points.sum(axis=1)

    @cached_property
    def ess(self) -> float:
        return weights.effective_size(self.shares())

    @cached_property
    def accepted(self) -> int:
        return int(np.count_nonzero((self.fields["log_weight"] > -np.inf).any(axis=1)))

    def count(self, status: Status, alone: bool = False) -> int:
        """The u-vectors with a point in this status; if `alone`, only those with no accepted point."""
        found = (self.fields["status"] == int(status)).any(axis=1)
        if alone:
            found &= ~(self.fields["status"] == int(Status.ACCEPTED)).any(axis=1)
        return int(np.count_nonzero(found))

    def points(self) -> Fields:
        """One row for each point with weight, and one, the nearest, for each u-vector that has none."""
        names = ("theta", "log_weight", "distance", "status")
        if self.fields["status"].shape[1] == 1:
            flat = {name: self.fields[name][:, 0] for name in names}
            return flat | {"index": np.arange(self.size), "simulations": self.fields["simulations"]}
        kept = self.fields["log_weight"] > -np.inf
        empty = np.flatnonzero(~kept.any(axis=1))
        copies = self.fields["status"][empty] == int(Status.DUPLICATE)
        kept[empty, np.where(copies, np.inf, self.fields["distance"][empty]).argmin(axis=1)] = True
        index = np.nonzero(kept)[0]
        first = np.diff(index, prepend=-1) > 0
        simulations = np.where(first, self.fields["simulations"][index], 0)
        return {name: self.fields[name][kept] for name in names} | {
            "index": index,
            "simulations": simulations,
        }
