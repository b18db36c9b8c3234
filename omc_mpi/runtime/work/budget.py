"""Spending a budget in waves, without ever passing it.

Ranks do not talk while they work, so each task of a wave gets an allowance, and together they fit in what is
left. A task that needs more is paused, and goes on from its journal in the next wave. Early tasks come first,
because only an unbroken run of tasks from 0 is a fair sample. Nothing here depends on ranks or timing.
"""

import math
from dataclasses import dataclass

import numpy as np

from omc_mpi.checkpoint.parts import Tally
from omc_mpi.inference.closing import reserve
from omc_mpi.inference.stages import Stage
from omc_mpi.numerics.arrays import Array

HEADROOM = 3
"""While a task's cost is a mere guess, so many times as much is kept for each one that is begun."""
DOUBT = 2
"""Once it is measured, so many standard errors more. A task that cannot be finished wastes all those after it."""
SLICE = 1.5
"""In typical costs: the most that a task gets while others have yet to begin. A long one goes on beside them."""
CRUMBS = 0.02
"""A wave that could only add this share to a round that must stay unfinished is not worth the ranks' wait."""


@dataclass(frozen=True)
class Wave:
    tasks: Array
    allowance: Array
    """What each task may have spent by the end of the wave, earlier waves included."""
    opened: int
    """Tasks from this number on have not begun."""

    def without(self, done: Array) -> "Wave":
        still = ~done[self.tasks]
        return Wave(self.tasks[still], self.allowance[still], self.opened)

    def within(self, size: int) -> "Wave":
        """A saved wave may be from an extension that was given up."""
        return Wave(self.tasks[self.tasks < size], self.allowance[self.tasks < size], min(self.opened, size))


NO_WAVE = Wave(np.zeros(0, np.int64), np.zeros(0, np.int64), 0)


def spendable(budget: int | None) -> int | None:
    return None if budget is None else budget - reserve(budget)


@dataclass(frozen=True)
class Cost:
    """Of a task that has not begun."""

    typical: float
    margin: float = HEADROOM
    """The factor on it that is kept in hand. 0 begins all tasks at once, as suits a stage that is useless in part."""

    @staticmethod
    def measured(spent: int, finished: int) -> "Cost":
        """Tasks that are paused count with what they have spent so far."""
        finished = max(finished, 1)
        return Cost(spent / finished, min(HEADROOM, 1 + DOUBT / math.sqrt(finished)))


def wave_after(wave: Wave, stage: Stage, tally: Tally, remaining: int) -> Wave | None:
    """`None` if the stage must stay unfinished."""
    paused, size, cost = wave.without(tally.done), stage.size, Cost(stage.typical_cost)
    if wave.opened > stage.head_start:
        cost = Cost.measured(tally.counts()[0], int(tally.done[stage.head_start : wave.opened].sum()))
    if stage.epsilon is None:
        cost = Cost(cost.typical, margin=0)
    elif remaining < cost.typical * (len(paused.tasks) + min(CRUMBS * wave.opened, size - wave.opened)):
        size = wave.opened
    if size == wave.opened and not len(paused.tasks):
        return None
    return next_wave(paused, tally.spent_on(paused.tasks), size, remaining, cost)


def next_wave(paused: Wave, spent: Array, size: int, remaining: int, cost: Cost) -> Wave | None:
    """The wave after one that left `paused` unfinished; `None` if the budget cannot move the first open task."""
    usual, unopened = max(1.0, cost.typical), size - paused.opened
    wanted = np.maximum(paused.allowance // 2, math.ceil(usual)) + paused.allowance - spent
    granted = np.diff(np.minimum(np.cumsum(wanted), max(remaining, 0)), prepend=0)
    if remaining <= 0 or (len(spent) and spent[0] + granted[0] <= paused.allowance[0]):
        return None
    spare = remaining - int(granted.sum())
    fresh = min(unopened, max(int(spare / max(1.0, cost.margin * cost.typical)), 0 if len(spent) else 1))
    first = min(spare // max(fresh, 1), math.ceil(usual))
    more = (spare - fresh * first) // (len(spent) + fresh)
    if 0 < fresh < unopened and spare > HEADROOM * usual:
        more = min(more, int((SLICE - 1) * usual))
    return Wave(
        np.concatenate([paused.tasks, paused.opened + np.arange(fresh)]),
        np.concatenate([spent + granted, np.full(fresh, first)]) + more,
        paused.opened + fresh,
    )
