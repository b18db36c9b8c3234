"""The quantile of a count: the least value whose CDF reaches Φ(score).

The expansion of Cornish and Fisher (1938) usually gives it at once. Where it does not, a search steps out from there
ever further, and then bisects.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.special import cython_special

from omc_mpi.numerics.arrays import LARGEST_SCORE, Array

FEW_COUNTS = 6  # Up to so many, searching one by one is quicker than array arithmetic.


@dataclass(frozen=True)
class CountQuantile:
    """It takes plain numbers or arrays, and so must its two formulas."""

    cdf: Callable[..., Any]  # (functions, count, *parameters). SciPy's for plain numbers are four times quicker.
    moments: Callable[..., tuple]  # (*parameters): the mean, the variance, and the third central moment over that.
    bounded: bool = False  # Whether the first parameter is the largest count.

    def __call__(self, score: Any, *parameters: Any) -> Any:
        if isinstance(score, float):
            return self.of_one(score, *parameters)
        return self._of_many(score, parameters)

    def _of_many(self, score: Array, parameters: tuple) -> Array:
        score = np.minimum(np.maximum(score, -LARGEST_SCORE), LARGEST_SCORE)
        counts = np.maximum(np.rint(self._guess(score, parameters)), 0.0)
        level = special.ndtr(score)
        reaches = self.cdf(special, counts, *parameters) >= level
        if self.bounded:  # The formula of the CDF ends before the largest count.
            reaches = np.where(counts < parameters[0], reaches, counts == parameters[0])
        is_least = (self.cdf(special, counts - 1, *parameters) < level) | (counts == 0)
        confirmed = reaches & is_least
        if confirmed.all():
            return counts
        wrong = ~confirmed
        counts[wrong] = self._search(*(_entries(each, wrong) for each in (counts, level, *parameters)))
        return counts

    def _guess(self, score: Any, parameters: tuple) -> Any:
        mean, variance, skew = self.moments(*parameters)
        return mean + score * variance**0.5 + skew * (score * score - 1) / 6

    def of_one(self, score: float, *parameters: float) -> float:
        if abs(score) > LARGEST_SCORE:
            score = math.copysign(LARGEST_SCORE, score)
        guess = self._guess(score, parameters)
        return self._search_one(float(round(guess)) if guess > 0 else 0.0, cython_special.ndtr(score), *parameters)

    def _search(self, guesses: Array, levels: Array, *parameters: Array) -> Any:
        if len(guesses) > FEW_COUNTS:
            return self._search_many(guesses, levels, *parameters)
        columns = (each.tolist() for each in (guesses, levels, *parameters))
        return list(map(self._search_one, *columns))

    def _search_one(self, trial: float, level: float, *parameters: float) -> float:
        below = -1.0
        above = parameters[0] if self.bounded else math.inf
        if trial >= above:
            trial = above - 1
        step = 1.0
        while below < trial < above:
            if self.cdf(cython_special, trial, *parameters) < level:
                below = trial
                trial = below + step if above == math.inf else min(below + step, (below + above) // 2)
            else:
                above = trial
                trial = max(above - step, (below + above) // 2)
            step *= 2
        return above

    def _search_many(self, trial: Array, level: Array, *parameters: Array) -> Array:
        below = np.full(len(trial), -1.0)
        above = parameters[0] if self.bounded else np.full(len(trial), np.inf)
        trial = np.minimum(trial, above - 1)
        step = 1.0
        while True:
            unsettled = (below < trial) & (trial < above)
            if not unsettled.any():
                return above
            short = self.cdf(special, trial, *parameters) < level
            below = np.where(unsettled & short, trial, below)
            above = np.where(unsettled & ~short, trial, above)
            middle = np.floor((below + above) / 2)
            trial = np.where(short, np.minimum(below + step, middle), np.maximum(above - step, middle))
            step *= 2


def _entries(values: Any, chosen: Array) -> Array:
    whole = np.empty(chosen.shape)
    whole[...] = values
    return whole[chosen]
