"""What a run has learnt about how to make each step give its reading. A cell is one entry at one time."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.stepping.steering import Draws

PRECISION = 1e-6  # Of a match, relative to the reading or to the spread of its series, whichever is less.
ROUNDING = 1e-14
WHOLE_PRECISION = 0.01
MOST_TRIES = 30  # Of one step, in a search.


class Cell(IntEnum):
    MISSING = 0
    CHANCE = 1  # No draw is steered, and copies that miss the reading die.
    POINT = 2  # One value of the draw gives it, whatever the state and θ.
    RANGE = 3  # Likewise, the values between two edges.
    MOVING_POINT = 4  # Each copy searches for that value.
    MOVING_RANGE = 5


USUAL_TRIES: dict[int, int] = {Cell.MOVING_POINT: 3, Cell.MOVING_RANGE: 8}


@dataclass(frozen=True)
class Series:
    """The data, with a row for each time and NaN for a gap."""

    data: Array

    @cached_property
    def tolerance(self) -> Array:
        sizes = np.abs(np.nan_to_num(self.data))
        spread = np.ptp(np.where(np.isnan(self.data), np.fmax.reduce(self.data), self.data), axis=0)
        spread = np.where(spread > 0, spread, np.maximum(sizes.max(axis=0), 1.0))
        tolerance = PRECISION * np.where(sizes > 0, np.minimum(sizes, spread), PRECISION * spread) + ROUNDING * sizes
        return np.where(sizes % 1 == 0, np.minimum(tolerance, WHOLE_PRECISION), tolerance)

    def matches(self, index: int, readings: Array) -> Array:
        return np.abs(readings - self.data[index]) <= self.tolerance[index]

    def alike(self, cells: Array) -> Array:
        """These cells, and all others of the same entry and value."""
        return np.column_stack([np.isin(own, own[chosen]) for own, chosen in zip(self.data.T, cells.T, strict=True)])


@dataclass(frozen=True)
class Pins:
    series: Series
    draws: Draws
    wave: Array  # (entries,). An entry depends on the draws of earlier waves alone, beside its own.
    kind: Array  # (times, entries), like the next two.
    is_atom: Array  # Whether the reading has a probability, not a density.
    log_slope: Array  # Of the reading by its draw, at a `POINT` with a density.
    edges: Array  # (times, entries, 2): of a `RANGE`, or twice the `POINT`.
    in_logs: Array  # (entries,): whether the log of the reading is straighter in its draw than the reading is.
    constants: Array  # (entries, some), padded with NaN: what a switch may put in place of the draw.

    @staticmethod
    def blind(series: Series) -> "Pins":
        """They ignore the data."""
        times, entries = series.data.shape
        zeros = np.zeros((times, entries))
        return Pins(
            series,
            Draws.none(),
            wave=np.zeros(entries, int),
            kind=np.full(zeros.shape, Cell.MISSING),
            is_atom=zeros > 0,
            log_slope=zeros,
            edges=np.zeros((times, entries, 2)),
            in_logs=np.zeros(entries, bool),
            constants=np.zeros((entries, 0)),
        )

    @cached_property
    def is_moving(self) -> Array:
        return self.kind >= Cell.MOVING_POINT

    @cached_property
    def last_observed(self) -> int:
        return int(np.flatnonzero(~np.isnan(self.series.data).all(axis=1)).max())

    @cached_property
    def has_one_draw(self) -> Array:
        return np.bincount(self.draws.entry, minlength=len(self.wave)) == 1

    @cached_property
    def grain(self) -> Array:
        """For an entry that is all atoms, as when it is rounded, the least gap between its values. Else infinite."""
        grains = np.full(len(self.wave), np.inf)
        for entry, values in enumerate(self.series.data.T):
            seen = ~np.isnan(values)
            if self.is_atom[seen, entry].all():
                grains[entry] = np.diff(np.unique(values[seen])).min(initial=np.inf)
        return grains

    def searches(self, index: int) -> list[tuple[int, Array]]:
        """Of one time: each a kind of cell and its entries, in the order of the waves."""
        kind = self.kind[index]
        moving = self.is_moving[index]
        groups = sorted(set(zip(self.wave[moving].tolist(), kind[moving].tolist(), strict=True)))
        return [(cell, np.flatnonzero((self.wave == wave) & (kind == cell))) for wave, cell in groups]

    @property
    def most_passes(self) -> float:
        """The simulations that one copy can cost."""
        return self._passes(dict.fromkeys(USUAL_TRIES, MOST_TRIES))

    @property
    def usual_passes(self) -> float:
        return self._passes(USUAL_TRIES)

    def _passes(self, tries: dict[int, int]) -> float:
        times = range(len(self.kind))
        return float(np.mean([sum(tries[cell] for cell, _ in self.searches(index)) or 1 for index in times]))

    def searching(self, cells: Array) -> "Pins":
        """With no fixed value or edges assumed for these cells."""
        fixed = cells & np.isin(self.kind, (Cell.POINT, Cell.RANGE))
        moving = np.where(self.is_atom, Cell.MOVING_RANGE, Cell.MOVING_POINT)
        return replace(self, kind=np.where(fixed, moving, self.kind))
