"""What a stage's open tasks will cost, going by those that have begun.

Guessing too low is much the worse error, since one task that cannot be finished wastes all those after it.
"""

import math
from dataclasses import dataclass

import numpy as np

from omc_mpi.numerics.arrays import Array

HEADROOM = 3
"""The margin on a cost that is a mere guess."""
DOUBT = 3
"""And on one that is measured, in standard errors."""
UNSEEN = 2
"""A task that has outlasted all the finished ones is taken to need so many times as much again."""


@dataclass(frozen=True)
class Forecast:
    typical: float
    """Of a task that has not begun."""
    margin: float = HEADROOM
    """The factor on that which is kept in hand."""
    further: Array | int = 1
    """For each paused task: what to keep in hand beyond its last allowance."""

    @staticmethod
    def of(finished: Array, paused: Array) -> "Forecast":
        """From the costs of the finished tasks, and the allowances that were too little for the others."""
        further = _further(finished, paused)
        costs = np.concatenate([finished, paused + further])
        spread = costs.std() / costs.mean() if costs.any() else 0.0
        return Forecast(costs.mean(), margin_after(len(finished), spread), np.ceil(further).astype(np.int64))


def margin_after(measured: int, spread: float = 1.0) -> float:
    """`spread` is the costs' standard deviation over their mean. A few may be alike by chance."""
    return min(HEADROOM, 1 + DOUBT * (spread + 1 / math.sqrt(measured)) / math.sqrt(measured)) if measured else HEADROOM


def _further(finished: Array, paused: Array) -> Array:
    """What tasks that passed each of these allowances have spent from there on, for each one that has finished."""
    costs = np.sort(np.concatenate([finished, paused]))
    first, from_the_top = np.searchsorted(costs, paused, "right"), np.append(np.cumsum(costs[::-1])[::-1], 0)
    spent = from_the_top[first] - paused * (len(costs) - first)
    ended = len(finished) - np.searchsorted(np.sort(finished), paused, "right")
    return (spent + UNSEEN * np.maximum(paused, 1)) / (ended + 1)
