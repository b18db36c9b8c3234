"""A particle filter (Gordon et al. 1993) whose weights come from pinning each reading's draw.

The product over the times of the copies' mean weight is an unbiased likelihood (Del Moral 2004). The ancestry of one
copy, weighed by that, is a draw of the hidden path given all the data (Andrieu et al. 2010).
"""

import math
from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.exact.filtering.pins import Cell, Pins
from omc_mpi.methods.exact.filtering.ranges import RangeSearch
from omc_mpi.methods.exact.filtering.roots import find_roots
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.stepping.copies import Copies
from omc_mpi.simulation.stepping.steering import Steer, Steering, Stepped
from omc_mpi.simulation.tracing.laws import everywhere

BELOW_ONE = 1 - 1e-15
STEER_OF_CELL = np.array([{Cell.POINT: Steer.VALUE, Cell.RANGE: Steer.BETWEEN}.get(cell, Steer.FREE) for cell in Cell])


@dataclass(frozen=True)
class Orders:
    """What `Pins` say of one time."""

    mode: Array
    observed: Array
    fixed: Array
    has_density: Array
    log_slope: float
    searches: list[tuple[int, Array]]
    common: Steering | None  # If every copy gets the same.

    @staticmethod
    def at(pins: Pins, index: int) -> "Orders":
        kind = pins.kind[index]
        searches = pins.searches(index)
        mode = STEER_OF_CELL[kind].astype(np.int8)
        return Orders(
            mode,
            observed=kind != Cell.MISSING,
            fixed=mode != Steer.FREE,
            has_density=(kind > Cell.CHANCE) & ~pins.is_atom[index],
            log_slope=pins.log_slope[index, kind == Cell.POINT].sum(),
            searches=searches,
            common=None if searches or Cell.RANGE in kind else _common_steering(pins, index, mode),
        )


def _common_steering(pins: Pins, index: int, mode: Array) -> Steering:
    return Steering(pins.draws, mode, pins.edges[None, index, :, 0].copy(), is_common=True)


def timetable(pins: Pins) -> list[Orders]:
    return [Orders.at(pins, index) for index in range(len(pins.kind))]


class Filter:
    def __init__(
        self, copies: Copies, pins: Pins, orders: list[Orders], rng: np.random.Generator, *, remembers: bool = False
    ) -> None:
        self.copies = copies
        self.log_likelihood = 0.0  # Of the times that some copy has lived through.
        self.least_ess = np.inf  # Of the copies' weights, at the time `weakest`.
        self.weakest = 0
        self.unfinished = 0  # Searches.
        # The least and the most of each entry's readings that the pins do not explain.
        self.surprises = np.full((2, len(pins.wave)), np.nan)
        self._pins = pins
        self._orders = orders
        self._rng = rng
        self._ranks = np.arange(1.0, copies.count + 1)  # For systematic resampling.
        self._history: list[tuple[Array, Array]] | None = [] if remembers else None

    @property
    def has_ended(self) -> bool:
        return self.copies.index == len(self._orders)

    def advance(self) -> bool:
        """Through one time. False if no copy lives."""
        index = self.copies.index
        log_weights = self._weigh(index)
        top = log_weights.item(log_weights.argmax())
        if not top > -np.inf:
            self.least_ess = 0.0
            self.weakest = index
            return False
        weights = np.exp(log_weights - top)
        levels = weights.cumsum()
        total = levels.item(-1)
        self.log_likelihood += top + math.log(total / len(weights)) - self._orders[index].log_slope
        ess = total**2 / weights.dot(weights)
        if ess < self.least_ess and index <= self._pins.last_observed:
            self.least_ess = ess
            self.weakest = index
        count = len(weights) if index < self._pins.last_observed else 1  # One is enough for a forecast.
        ancestors = levels.searchsorted((self._ranks[:count] - self._rng.random()) * (BELOW_ONE * total / count))
        if self._history is not None:
            self._history.append((self.copies.rows, ancestors))
        self.copies.move_on(ancestors)
        return True

    def path(self) -> Array:
        """The whole readings of the one copy that is left, and of its ancestors: a row for each time."""
        rows = []
        copy = 0
        for readings, ancestors in reversed(self._history or []):
            copy = ancestors[copy]
            rows.append(readings[copy])
        return np.array(rows[::-1])

    def _weigh(self, index: int) -> Array:
        orders = self._orders[index]
        steering = orders.common or self._own_steering(index)
        if orders.searches:
            stepped, log_weights = self._search(steering, orders)
            log_weights += stepped.log_weight[:, orders.fixed].sum(axis=1)
        else:
            stepped = self.copies.step(steering)
            log_weights = np.add.reduce(stepped.log_weight, axis=1)
        matched = self._pins.series.matches(index, stepped.reading)
        if everywhere(matched & (stepped.hits == 1)):  # By far the commonest.
            return log_weights
        self._note_surprises(stepped, matched, orders)
        lives = (matched | ~orders.observed) & ((stepped.hits > 0) | ~orders.has_density)
        worked = ~np.isnan(stepped.reading).all(axis=1) | np.isfinite(self.copies.rows).any(axis=1)
        return np.where(lives.all(axis=1) & worked, log_weights, -np.inf)

    def _own_steering(self, index: int) -> Steering:
        orders = self._orders[index]
        edges = self._pins.edges[index]
        uniform = self._rng.random((self.copies.count, len(edges)))
        number = np.where(orders.mode == Steer.BETWEEN, uniform, edges[:, 0])
        return Steering(self._pins.draws, orders.mode, number, edges)

    def _search(self, steering: Steering, orders: Orders) -> tuple[Stepped, Array]:
        """The last try, and the log weights of the entries that were searched for."""
        log_weights = np.zeros(self.copies.count)
        for cell, entries in orders.searches:
            if cell == Cell.MOVING_POINT:
                roots = find_roots(self.copies, self._pins, steering, entries)
                steering = roots.steering
                stepped = roots.stepped
                own = np.where(roots.found, stepped.log_weight[:, entries] - roots.log_slope, -np.inf)
                self.unfinished += int(roots.unfinished.sum())
                self._note_odd(entries, np.where(roots.follows, np.nan, roots.ends[0]))
            else:
                ranges = RangeSearch(self.copies, self._pins, steering, entries)
                ranges.narrow()
                own = ranges.log_mass
                steering = steering.with_entries(entries, Steer.SCORE, ranges.draw(self._rng.random(own.shape)))
                stepped = self.copies.step(steering)
            log_weights += own.sum(axis=1)
        return stepped, log_weights

    def _note_surprises(self, stepped: Stepped, matched: Array, orders: Orders) -> None:
        """A fixed pin that did not give the reading, or a reading with a density that no pinned draw made."""
        ignored = orders.fixed & stepped.steered & (~matched | (stepped.hits > 1))
        unpinned = orders.has_density & (stepped.hits == 0)
        if ignored.any() or unpinned.any():
            readings = np.where(stepped.hits > 1, np.inf, stepped.reading)  # Two draws for one reading are no constant.
            self._note_odd(np.arange(len(orders.mode)), np.where(ignored | unpinned, readings, np.nan))

    def _note_odd(self, entries: Array, readings: Array) -> None:
        known = (readings[:, :, None] == self._pins.constants[entries]).any(axis=2)
        readings = np.where(known, np.nan, readings)
        self.surprises[0, entries] = np.fmin(self.surprises[0, entries], np.fmin.reduce(readings))
        self.surprises[1, entries] = np.fmax(self.surprises[1, entries], np.fmax.reduce(readings))
