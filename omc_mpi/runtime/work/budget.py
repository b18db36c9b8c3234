"""Spending a budget in waves, without ever passing it.

Ranks do not tell each other what they spend, so each task of a wave gets an allowance, and together they fit in what is
left. A task that needs more is paused, and goes on from its journal in the next wave. Early tasks come first,
because only an unbroken run of tasks from 0 is a fair sample. Nothing here depends on ranks or timing.
"""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.checkpoint.parts import Tally
from omc_mpi.inference.closing import reserve
from omc_mpi.inference.stages import Stage
from omc_mpi.numerics.arrays import Array
from omc_mpi.runtime.work.forecast import Forecast, margin_after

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


def wave_after(wave: Wave, stage: Stage, tally: Tally, remaining: int) -> Wave | None:
    """`None` if the stage must stay unfinished."""
    paused, size = wave.without(tally.done), stage.size
    spent, forecast = tally.spent_on(paused.tasks), _forecast(stage, tally, paused)
    spare = remaining - (paused.allowance - spent + forecast.further).sum()
    if stage.epsilon is not None and spare < forecast.typical * min(CRUMBS * wave.opened, size - wave.opened):
        size = wave.opened
    return next_wave(paused, spent, size, remaining, forecast) if len(spent) or size > wave.opened else None


def next_wave(paused: Wave, spent: Array, size: int, remaining: int, forecast: Forecast) -> Wave | None:
    """The wave after one that left `paused` unfinished; `None` if the budget cannot move the first open task."""
    wanted, unopened = paused.allowance - spent + forecast.further, size - paused.opened
    granted = np.diff(np.minimum(np.cumsum(wanted), max(remaining, 0)), prepend=0)
    if remaining <= 0 or (len(spent) and spent[0] + granted[0] <= paused.allowance[0]):
        return None
    spare, usual = remaining - int(granted.sum()), max(1.0, forecast.margin * forecast.typical)
    fresh = min(unopened, max(int(spare / usual), 0 if len(spent) else 1))
    first = min(spare // max(fresh, 1), int(usual))
    more = (spare - fresh * first) // (len(spent) + fresh)
    return Wave(
        np.concatenate([paused.tasks, paused.opened + np.arange(fresh)]),
        np.concatenate([spent + granted, np.full(fresh, first)]) + more,
        paused.opened + fresh,
    )


def _forecast(stage: Stage, tally: Tally, paused: Wave) -> Forecast:
    fresh = slice(stage.head_start, paused.opened)
    finished = tally.costs[fresh][tally.done[fresh]]
    if not len(finished) + len(paused.tasks):
        return Forecast(stage.typical_cost, margin_after(stage.head_start))
    forecast, simulations = Forecast.of(finished, paused.allowance), tally.counts()[0]
    return replace(forecast, typical=forecast.typical * simulations / max(simulations - tally.repeats, 1))
