"""Telling roots apart, and weighing them."""

import numpy as np

from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, Fields, take
from omc_mpi.numerics.linear import Ellipse
from omc_mpi.results.status import Status


def uncertainty(distance: Array, shape: Ellipse, grain: Array) -> Array:
    """How far θ* may be from its root: twice the correction, a little more where a distance is left, and the
    `grain` within which a simulator's rounding makes many θ look like roots."""
    correction = np.sqrt(np.maximum(distance**2 - shape.floor**2, 0.0))
    return shape.width * (2 * correction + 0.15 * distance)[:, None] + grain


def coincide(first: Fields, second: Fields, prior: Prior) -> Array:
    """Whether two searches of one u-vector are at the same root. The arguments broadcast."""
    apart = np.abs(first["theta"] - second["theta"]) / prior.scale
    close = (apart <= first["uncertainty"] + second["uncertainty"]).all(axis=-1)
    return close & (first["orientation"] == second["orientation"])


def weigh(state: Fields, epsilon: float, starts: int, prior: Prior) -> Fields:
    """The status and log weight of each search, `starts` to a u-vector: prior(θ*) / sqrt(det JᵀJ)."""
    within = (state["distance"] <= epsilon) & (state["ending"] != int(Status.FAILED))
    log_weight = prior.log_density(state["theta"]) + state["log_volume"]
    status = np.where(state["ending"] == int(Status.ACCEPTED), np.int8(Status.UNREACHABLE), state["ending"])
    status[within] = Status.ACCEPTED
    status[within & (log_weight == -np.inf)] = Status.OUTSIDE_PRIOR
    status[within & (state["log_volume"] == -np.inf)] = Status.STALLED
    status[within & np.isnan(log_weight)] = Status.SINGULAR
    if starts > 1:
        status[duplicates(state, status == int(Status.ACCEPTED), starts, prior)] = Status.DUPLICATE
    return {"status": status, "log_weight": np.where(status == int(Status.ACCEPTED), log_weight, -np.inf)}


def duplicates(state: Fields, candidate: Array, starts: int, prior: Prior) -> Array:
    """Which candidates repeat a root that a nearer search of the same u-vector has found."""
    distance = np.where(candidate, state["distance"], np.inf).reshape(-1, starts)
    order = np.argsort(distance, axis=1, kind="stable") + starts * np.arange(len(distance))[:, None]
    kept = candidate.copy()
    for rank in range(starts - 1):
        groups = order[kept[order[:, rank]]]
        same = coincide(take(state, groups[:, [rank]]), take(state, groups[:, rank + 1 :]), prior)
        kept[groups[:, rank + 1 :][same]] = False
    return candidate & ~kept
