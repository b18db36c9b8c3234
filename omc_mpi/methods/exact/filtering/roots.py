"""For each copy, the draw that gives a reading with a density: by secants, within a bracket once there is one.

A reading that is straight in its draw, or whose log is, takes three tries of the step.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.exact.filtering.pins import MOST_TRIES, Pins
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.stepping.copies import Copies
from omc_mpi.simulation.stepping.steering import Steer, Steering, Stepped

REACH = 5.0  # The scores of the first two tries. Secants go on beyond them.
FARTHEST_SCORE = 30.0


@dataclass(frozen=True)
class Roots:
    """Each array has a row for each copy, and a column for each entry that was searched for."""

    steering: Steering  # Of the last try, which was at the roots.
    stepped: Stepped
    found: Array
    log_slope: Array  # Of the reading, by the draw's value or score.
    ends: Array  # (2, copies, entries): the readings of the first two tries.
    unfinished: Array

    @property
    def follows(self) -> Array:
        """Whether the reading moves with the draw at all."""
        return np.abs(self.ends[1] - self.ends[0]) > 0


class _Secants:
    """The last two points of each search, and the nearest on each side of its root. A gap is reading less data."""

    def __init__(self, places: Array, gaps: Array) -> None:
        self.places = places
        self.gaps = gaps
        self._under = np.full(places.shape[1:], np.nan)
        self._over = np.full(places.shape[1:], np.nan)
        for place, gap in zip(places, gaps, strict=True):
            self._bracket(place, gap)

    @property
    def slope(self) -> Array:
        return (self.gaps[1] - self.gaps[0]) / (self.places[1] - self.places[0])

    def next_place(self) -> Array:
        secant = self.places[1] - self.gaps[1] / self.slope
        middle = (self._under + self._over) / 2
        inside = (secant - self._under) * (secant - self._over) < 0
        return np.where(inside | np.isnan(middle), secant, middle)

    def add(self, place: Array, gap: Array, *, where: Array) -> None:
        self.places = np.where(where, [self.places[1], place], self.places)
        self.gaps = np.where(where, [self.gaps[1], gap], self.gaps)
        self._bracket(place, np.where(where, gap, np.nan))

    def _bracket(self, place: Array, gap: Array) -> None:
        self._under = np.where(gap < 0, place, self._under)
        self._over = np.where(gap > 0, place, self._over)


@dataclass(frozen=True)
class _Scale:
    """How gaps to the data are measured, for the entries of one search."""

    data: Array
    tolerance: Array
    in_logs: Array

    @staticmethod
    def of(pins: Pins, index: int, entries: Array, *, precision: float) -> "_Scale":
        data = pins.series.data[index, entries]
        return _Scale(data, precision * pins.series.tolerance[index, entries], pins.in_logs[entries] & (data > 0))

    def gaps(self, readings: Array) -> Array:
        return np.where(self.in_logs, np.log(readings / self.data), readings - self.data)

    def matches(self, readings: Array) -> Array:
        return np.abs(readings - self.data) <= self.tolerance

    def log_slope(self, of_gaps: Array) -> Array:
        return np.log(np.abs(of_gaps * np.where(self.in_logs, self.data, 1.0)))


def find_roots(copies: Copies, pins: Pins, steering: Steering, entries: Array, *, precision: float = 1.0) -> Roots:
    """The other entries keep their `steering`. `precision` is relative to that of a match."""
    scale = _Scale.of(pins, copies.index, entries, precision=precision)
    by_value = pins.has_one_draw[entries]  # The values of several laws have no common density, but their scores do.
    values, ends = _try_the_ends(copies, steering, entries)
    secants = _Secants(np.where(by_value, values, np.reshape([-REACH, REACH], (2, 1, 1))), scale.gaps(ends))
    searching = np.abs(ends[1] - ends[0]) > 0
    found = np.zeros(searching.shape, bool)
    place = secants.places[1]
    only = None
    for _ in range(MOST_TRIES - len(ends)):
        proposed = secants.next_place()
        searching &= np.isfinite(proposed) & (by_value | (np.abs(proposed) < FARTHEST_SCORE))
        place = np.where(searching, proposed, place)
        steering = steering.with_entries(entries, np.where(by_value, Steer.VALUE, Steer.SCORE), place)
        stepped = copies.step(steering, only=only)
        readings = stepped.reading[:, entries]
        searching &= stepped.steered[:, entries] & np.isfinite(readings)
        secants.add(place, scale.gaps(readings), where=searching)
        found |= searching & scale.matches(readings)
        searching &= ~found
        only = searching.any(axis=1)
        if not only.any():
            break
    log_slope = scale.log_slope(secants.slope)
    return Roots(steering, stepped, found & np.isfinite(log_slope), log_slope, ends, unfinished=searching)


def _try_the_ends(copies: Copies, steering: Steering, entries: Array) -> tuple[Array, Array]:
    """The draws' values there, and the readings."""
    tries = [copies.step(steering.with_entries(entries, Steer.SCORE, score)) for score in (-REACH, REACH)]
    return np.array([each.value[:, entries] for each in tries]), np.array([each.reading[:, entries] for each in tries])
