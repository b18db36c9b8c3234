"""Spending a budget in waves, without ever passing it.

Ranks do not talk while they work, so each task of a wave gets an allowance, and together they fit in what is
left. A task that needs more is paused, and goes on from its journal in the next wave. Early tasks come first,
because only an unbroken run of tasks from 0 is a fair sample. Nothing here depends on ranks or timing.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.closing import reserve
from omc_mpi.numerics.arrays import Array

HEADROOM = 3
"""An allowance, in typical costs; and the factor by which a paused task's allowance grows."""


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


def next_wave(paused: Wave, spent: Array, size: int, remaining: int, typical: float) -> Wave | None:
    """The wave after one that left `paused` unfinished; `None` if the budget cannot move the first open task."""
    usual = max(1, int(HEADROOM * typical))
    wanted = np.maximum((HEADROOM - 1) * paused.allowance, usual) + paused.allowance - spent
    granted = np.diff(np.minimum(np.cumsum(wanted), max(remaining, 0)), prepend=0)
    if remaining <= 0 or (len(spent) and spent[0] + granted[0] <= paused.allowance[0]):
        return None
    spare = remaining - int(granted.sum())
    fresh = min(size - paused.opened, max(spare // usual, 0 if len(spent) else 1))
    share = spare // len(spent) if paused.opened == size else 0  # With no task left to open, it saves waves.
    return Wave(
        np.concatenate([paused.tasks, paused.opened + np.arange(fresh)]),
        np.concatenate([spent + granted + share, np.full(fresh, spare // max(fresh, 1))]),
        paused.opened + fresh,
    )
