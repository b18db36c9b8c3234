"""The rank of a truth in a weighted posterior, and whether many such ranks are uniform (Talts et al. 2018)."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from omc_mpi.numerics.arrays import Array

FALSE_ALARMS = 0.01
"""The most often that a right inference fails, however many parameters it has."""
MOST_STEPS = 50
"""Of the band. More would only show noise."""
BISECTIONS = 16
BULK = 0.9
EVIDENT = 2.5
"""Standard errors. Once a parameter has failed, a shift or width that is so far off is named."""


def rank(truth: Array, theta: Array, weights: Array, ess: float, uniform: Array) -> Array:
    """The share of the posterior below each entry of the truth, which is uniform if the posterior is right.

    The truth counts as one more of ESS draws, and takes a random place among those that equal it. Otherwise a
    discrete parameter, or a small sample, would fail for its steps alone.
    """
    below, equal = (np.where(side, weights[:, None], 0.0).sum(axis=0) for side in (theta < truth, theta == truth))
    return np.asarray((below + uniform * (equal + 1 / ess)) / (1 + 1 / ess))


@dataclass(frozen=True)
class Band:
    """At each level, the least and the most ranks that may lie below it."""

    levels: Array
    least: Array
    most: Array

    def counts(self, ranks: Array) -> Array:
        return np.searchsorted(np.sort(ranks), self.levels, "right")

    def holds(self, ranks: Array) -> bool:
        counts = self.counts(ranks)
        return bool(((counts >= self.least) & (counts <= self.most)).all())


def band_for(datasets: int, parameters: int) -> Band:
    return _band(datasets, _level(parameters))


def faults(ranks: Array, parameters: int) -> list[str]:
    """In words, what is wrong with the posterior of one of so many parameters; nothing if its ranks pass.

    The band is quick to see a shift, but slow to see a wrong width, so the variance of the normal scores is tested too.
    """
    count, scores = len(ranks), normal_scores(ranks)
    squares = count * scores.var()
    narrow, wide = special.chdtrc(count - 1, squares), special.chdtr(count - 1, squares)
    if band_for(count, parameters).holds(ranks) and 2 * min(narrow, wide) > _level(parameters):
        return []
    shift = scores.mean() * math.sqrt(count) / max(scores.std(), 1.0)
    # Truths beyond all particles have much the same score, which must not pass for a posterior that is too wide.
    covers = np.mean(np.abs(ranks - 0.5) <= BULK / 2) >= BULK
    signs = {
        "too narrow": narrow < special.ndtr(-EVIDENT),
        "too wide": covers and wide < special.ndtr(-EVIDENT),
        "shifted low": shift > EVIDENT,  # The truths lie above it.
        "shifted high": shift < -EVIDENT,
    }
    return [fault for fault, shown in signs.items() if shown] or ["of the wrong shape"]


def normal_scores(ranks: Array) -> Array:
    """Standard normal if the posterior is right. If it is normal, they are the truths' errors in its sds."""
    return np.asarray(special.ndtri(ranks.clip(np.finfo(float).eps, 1 - np.finfo(float).eps)))


def _level(parameters: int) -> float:
    """Bonferroni's rule, over two tests of each parameter. It holds however the parameters are correlated."""
    return FALSE_ALARMS / (2 * parameters)


@cache
def _band(count: int, level: float) -> Band:
    """The narrowest that uniform ranks leave anywhere with this chance at most (Säilynoja et al. 2022)."""
    steps = min(count, MOST_STEPS)
    levels = np.arange(1, steps + 1) / steps
    cdf = special.bdtr(np.arange(count + 1), count, levels[:, None])

    def pointwise(chance: float) -> Band:
        return Band(levels, (cdf < chance / 2).sum(axis=1), (cdf < 1 - chance / 2).sum(axis=1))

    safe, unsafe = level / steps, 1.0
    for _ in range(BISECTIONS):
        middle = math.sqrt(safe * unsafe)
        safe, unsafe = (middle, unsafe) if _chance_of_leaving(pointwise(middle), count) <= level else (safe, middle)
    return pointwise(safe)


def _chance_of_leaving(band: Band, count: int) -> float:
    """Uniform ranks are a Poisson process given its total, and that process has independent steps."""
    counts = np.arange(count + 1)

    def poisson(mean: float) -> Array:
        return np.asarray(np.exp(counts * math.log(mean) - mean - special.gammaln(counts + 1)))

    step, inside = np.trim_zeros(poisson(count / len(band.levels)), "b"), np.ones(1)
    for least, most in zip(band.least, band.most, strict=True):
        inside = np.convolve(inside, step)[: most + 1]
        inside[:least] = 0
    return float(1 - inside[count] / poisson(count)[count])
