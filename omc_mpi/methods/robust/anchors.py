"""Choosing a few starts from which every set that the scouts came across is found again."""

from collections.abc import Callable

import numpy as np

from omc_mpi.methods.robust.fallback import NORMAL, Fallback
from omc_mpi.methods.robust.locating import near_miss
from omc_mpi.methods.robust.regions import log_ball_volume
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, Fields, Plan, concatenate, row_norm, take
from omc_mpi.numerics.linear import change

MOST_ANCHORS = 64
LONERS = 3
"""Anchors in a row that help no u-vector but their own, after which more are not worth adding."""
SAME_SET = 2.5
"""In ε. Two points of one set differ by at most 2 in a linear model."""
LARGE, COMMON = 0.005, 0.5
"""Where the fallback hits sets with the first chance, a further start must serve the second share of u-vectors."""


class Anchors:
    def __init__(self, plan: Plan, prior: Prior, ends: Fields, search: Callable[[Plan, int, float], Fields]) -> None:
        """`search(starts, 1, ε)` tries one start on all the scouts' u-vectors."""
        self.plan, self.prior, self._search = plan, prior, search
        self._chosen = self._tried = take(ends, slice(0))

    @property
    def count(self) -> int:
        return len(self._chosen["theta"])

    def starts(self) -> Plan:
        return self._as_starts(self._chosen) | {"regular": self.count}

    def cover(self, good: Fields, level: float, affordable: Callable[[], bool]) -> Array:
        """Add anchors for these ends, all within `level`. Returns which of them no anchor leads to."""
        missed, loners = unreached(self.plan, good, self._tried, level), 0
        while missed.any() and loners < LONERS and self.count < MOST_ANCHORS and (not self.count or affordable()):
            donor = take(good, self._most_typical(good, missed))
            tried = concatenate([self._tried, donor, self._search(self._as_starts(donor), 1, level)])
            still = unreached(self.plan, good, tried, level)
            helped = len(np.unique(good["u_index"][missed & ~still]))
            large = chance_of_hit(self.plan, self.prior, good, level).mean() > LARGE
            if self.count and large and helped < COMMON * len(np.unique(good["u_index"])):
                break
            self._chosen, self._tried, missed = concatenate([self._chosen, donor]), tried, still
            loners = loners + 1 if helped < 2 else 0
        return missed

    def _as_starts(self, ends: Fields) -> Plan:
        return {"anchors": ends["theta"][:, self.plan["solved"]], "guesses": ends["jacobian"]}

    def _most_typical(self, ends: Fields, among: Array) -> Array:
        """The row of the end with the closest neighbours, which is the likeliest to serve other u-vectors too."""
        rows = np.flatnonzero(among)[:256]
        points = ends["theta"][rows] / self.prior.scale
        return rows[[np.sqrt(row_norm(points[:, None] - points)).sum(axis=1).argmin()]]


def unreached(plan: Plan, ends: Fields, tried: Fields, level: float) -> Array:
    """Which ends are in a set that none of `tried` is in."""
    close = tried["distance"] <= near_miss(plan, level)
    end, other = np.nonzero((ends["u_index"][:, None] == tried["u_index"]) & close)
    apart = change(tried["jacobian"][other], (ends["theta"][end] - tried["theta"][other])[:, plan["solved"]])
    missed = np.ones(len(ends["theta"]), bool)
    missed[end[row_norm(apart) <= max(SAME_SET * level, plan["grain"])]] = False
    return missed


def chance_of_hit(plan: Plan, prior: Prior, ends: Fields, epsilon: float) -> Array:
    """The chance that a draw from the fallback lands in the set around each end, by its linear model."""
    solved = np.array(plan["solved"])
    slopes = np.linalg.svd(ends["jacobian"] * prior.scale[solved, None], compute_uv=False)
    room = np.sqrt(np.maximum(epsilon**2 - ends["distance"] ** 2, 0.0))
    volume = np.exp(log_ball_volume(len(solved))) * np.prod(room[:, None] / np.hypot(slopes, epsilon), axis=1)
    return (
        volume
        * prior.scale[solved].prod()
        * Fallback(plan, prior, solved).densities(ends["theta"][:, solved])[:, NORMAL]
    )
