"""Where searches begin: at an anchor, at a predicted root, or spread over the prior."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.prediction import Predictor
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.streams import Stream


@dataclass
class Assignment(Rows):
    """Which start each search takes. Spread starts with the same `sequence` and successive `draw`s keep apart."""

    slot: Array
    sequence: Array
    draw: Array


@dataclass(frozen=True)
class Starts:
    """The K starts of each u-vector."""

    anchors: Array  # (K, Dθ): points near known solutions, or NaN for a start that is spread over the prior.
    guesses: Array  # (K, Dθ, Dy): the Jacobians there, or NaN.
    box: Array | None = None  # (2, Dθ): every other spread start lies between these corners.
    predictor: Predictor | None = None  # Stands in for the first anchor.

    @staticmethod
    def spread(count: int, dim: int, statistics: int, box: Array | None = None) -> "Starts":
        return Starts(np.full((count, dim), np.nan), np.full((count, dim, statistics), np.nan), box)

    @property
    def anchored(self) -> Array:
        return ~np.isnan(self.anchors[:, 0])

    def __len__(self) -> int:
        return len(self.anchors)

    def __getitem__(self, slots: slice) -> "Starts":
        return Starts(self.anchors[slots], self.guesses[slots])

    def __add__(self, other: "Starts") -> "Starts":
        return Starts(np.concatenate([self.anchors, other.anchors]), np.concatenate([self.guesses, other.guesses]))

    def points(self, prior: Prior, seed: int, assignment: Assignment, u: Array) -> Array:
        """θ for each search."""
        if self.predictor and not assignment.slot.any():
            return self.predictor.predict(u, prior)
        theta = self.anchors.take(assignment.slot, axis=0)
        unknown = np.isnan(theta[:, 0])
        if unknown.any():
            spread = assignment[unknown]
            theta[unknown] = spread_points(prior, seed, spread.sequence, spread.draw, self.box)
        return theta


def spread_points(prior: Prior, seed: int, sequence: Array, draw: Array, box: Array | None = None) -> Array:
    points = Stream(seed, "starts").spread(sequence, prior.dim, draw)
    theta = prior.draw(points)
    odd = draw % 2 == 1
    if box is not None:
        theta[odd] = prior.clip(box[0] + (box[1] - box[0]) * points[odd])
    return theta
