"""Where searches stand, telling their roots apart, and weighing them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from omc_mpi.model.model import Model
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.linear import Ellipse
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.results.status import Status

# θ* may miss its root by this many corrections, and this share of the distance.
CORRECTIONS = 2
LEFTOVER = 0.15


@dataclass
class Roots(Rows):
    """Where searches stand: one row each, or K to a u-vector's row. It is all that passes from round to round."""

    position: Array  # (n, Dθ)
    distance: Array  # (n,), as are the others but for `theta` and `uncertainty`.
    ending: Array
    theta: Array  # θ*, from the Jacobian at `position`.
    floor: Array  # The share of the distance that is left at θ*. As a ratio it is safe in single precision.
    log_volume: Array
    uncertainty: Array  # How far θ* may be from its root, in prior scales.
    orientation: Array
    simulations: Array = ABSENT  # Of a u-vector.

    @classmethod
    def blank(cls, count: int, dim: int) -> Self:
        return cls(
            position=np.zeros((count, dim)),
            distance=np.full(count, np.inf),
            ending=np.full(count, Status.SEARCHING, np.int8),
            theta=np.zeros((count, dim)),
            floor=np.zeros(count, np.float32),
            log_volume=np.full(count, np.nan),
            uncertainty=np.zeros((count, dim), np.float32),
            orientation=np.zeros(count, np.int8),
        )

    def unfinished(self, epsilon: float, earlier_epsilon: float) -> Array:
        """Which searches have begun, are not within ε, and have not given up."""
        resumable = (self.ending == int(Status.ACCEPTED)) | (self.ending == int(Status.EXHAUSTED))
        # One that stalled within the last round's ε has had no second attempt yet.
        resumable |= (self.ending == int(Status.STALLED)) & (self.distance <= earlier_epsilon)
        return resumable & (self.distance > epsilon)


@dataclass
class Sightings(Roots):
    """With what the first searches report beside."""

    flat: Array = ABSENT  # The least distance at which a parameter had no effect.
    flat_theta: Array = ABSENT
    unaided: Array = ABSENT  # The distance at which a second attempt took over.


def uncertainty(distance: Array, shape: Ellipse, grain: Array) -> Array:
    """Within `grain`, a simulator's rounding makes many θ look like roots."""
    correction = np.sqrt(np.maximum(distance**2 - shape.floor**2, 0.0))
    return shape.width * (CORRECTIONS * correction + LEFTOVER * distance)[:, None] + grain


def coincide(first: Roots, second: Roots, prior: Prior) -> Array:
    """Whether two searches of one u-vector are at the same root. The arguments broadcast."""
    close = np.abs(first.theta - second.theta) / prior.scale <= first.uncertainty + second.uncertainty
    return close.all(axis=-1) & (first.orientation == second.orientation)


def weigh(state: Roots, epsilon: float, prior: Prior, *, starts: int) -> tuple[Array, Array]:
    """The status and log weight of each search, `starts` to a u-vector: prior(θ*) / sqrt(det JᵀJ)."""
    within = (state.distance <= epsilon) & (state.ending != int(Status.FAILED))
    log_weight = prior.log_density(state.theta) + state.log_volume
    status = np.where(state.ending == int(Status.ACCEPTED), np.int8(Status.UNREACHABLE), state.ending)
    status[within] = Status.ACCEPTED
    status[within & (log_weight == -np.inf)] = Status.OUTSIDE_PRIOR
    status[within & (state.log_volume == -np.inf)] = Status.STALLED
    status[within & np.isnan(log_weight)] = Status.SINGULAR
    if starts > 1:
        status[duplicates(state, status == int(Status.ACCEPTED), prior, starts=starts)] = Status.DUPLICATE
    return status, np.where(status == int(Status.ACCEPTED), log_weight, -np.inf)


def log_units(model: Model) -> float:
    """The Jacobian is of the scaled residual; the evidence, if there is one, is a density of the statistics."""
    return float(np.log(model.scale).sum()) if model.prior.dim == len(model.observed) else 0.0


def duplicates(state: Roots, candidate: Array, prior: Prior, *, starts: int) -> Array:
    """Which candidates repeat a root that a nearer search of the same u-vector has found."""
    distance = np.where(candidate, state.distance, np.inf).reshape(-1, starts)
    order = np.argsort(distance, axis=1, kind="stable") + starts * np.arange(len(distance))[:, None]
    kept = candidate.copy()
    for rank in range(starts - 1):
        groups = order[kept[order[:, rank]]]
        same = coincide(state[groups[:, [rank]]], state[groups[:, rank + 1 :]], prior)
        kept[groups[:, rank + 1 :][same]] = False
    return candidate & ~kept
