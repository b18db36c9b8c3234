"""Where searches begin: at an anchor, at a predicted root, or spread over the prior."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.prediction import predict
from omc_mpi.inference.stages import Setup
from omc_mpi.numerics.arrays import Array, Plan
from omc_mpi.numerics.streams import Stream


def spread_starts(setup: Setup, count: int) -> Plan:
    """A plan's `anchors`, and `guesses` at their Jacobians, for starts about which nothing is known."""
    dim, statistics = setup.model.prior.dim, len(setup.model.observed)
    return {"anchors": np.full((count, dim), np.nan), "guesses": np.full((count, dim, statistics), np.nan)}


@dataclass(frozen=True)
class Starts:
    """Its arrays have one entry per search. If the plan has a `box`, every other spread start lies in it."""

    setup: Setup
    plan: Plan
    slot: Array
    """Which of the plan's anchors."""
    sequence: Array
    draw: Array
    """Spread starts with the same `sequence` and successive `draw`s keep apart."""
    stride: int
    """More than any `draw`."""

    def first(self, searches: Array, u: Array) -> Array:
        if "coefficients" in self.plan:
            return predict(self.plan, u, self.setup.model.prior)
        theta = self.plan["anchors"].take(self.slot[searches], axis=0)
        unknown = np.isnan(theta[:, 0])
        if unknown.any():
            theta[unknown] = self.spread(searches[unknown], 0)
        return theta

    def guesses(self, searches: Array) -> Array:
        return self.plan["guesses"].take(self.slot[searches], axis=0)

    def spread(self, searches: Array, attempt: int) -> Array:
        prior, stream = self.setup.model.prior, Stream(self.setup.settings.seed, "starts")
        draw = self.draw[searches] + attempt * self.stride
        points = stream.spread(self.sequence[searches], prior.dim, draw)
        theta = prior.from_unit(points)
        if "box" in self.plan and not attempt:
            (low, high), odd = self.plan["box"], draw % 2 == 1
            theta[odd] = prior.clip(low + (high - low) * points[odd])
        return theta
