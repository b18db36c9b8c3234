"""Finding by experiment how each reading follows its draw: at which values, and whether those are the same for all."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from omc_mpi.methods.exact.filtering.pins import Pins
from omc_mpi.methods.exact.filtering.ranges import RangeSearch
from omc_mpi.methods.exact.filtering.roots import find_roots
from omc_mpi.methods.exact.filtering.scouts import Scout, Scouted
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import ABSENT
from omc_mpi.simulation.stepping.copies import Copies
from omc_mpi.simulation.stepping.steering import Steer, Steering

SCAN = np.array([-4.0, -2.0, -0.7, 0.7, 2.0, 4.0])  # Scores.
NUDGE = 1e-4  # Of a continuous draw's spread.
FINE_ROOT = 1e-3  # Of the precision of a match.
SLOPE_SLACK = 1e-3
MOST_BISECTIONS = 70


@dataclass
class Evidence(Scouted):
    """Each array but the last has a scout, a time and an entry along its first axes.

    A copy that finds the reading bounds three things: the lower and upper edge of its draw, and the log of its slope.
    If no numbers meet all the bounds, they move.
    """

    least: Array = ABSENT
    most: Array = ABSENT
    probed: Array = ABSENT
    found: Array = ABSENT
    direct: Array = ABSENT  # Whether the draw was the reading.
    indirect: Array = ABSENT  # Whether it was seen not to be.
    atom: Array = ABSENT
    smooth: Array = ABSENT
    folded: Array = ABSENT
    tied: Array = ABSENT  # Whether the reading was whole, the same in two copies, or the data, with others pinned.
    in_logs: Array = ABSENT  # (n, entries): votes for, less those against.


FLAGS = ("probed", "found", "direct", "indirect", "atom", "smooth", "folded", "tied")


@dataclass(frozen=True, eq=False)
class CellScout(Scout):
    tested: Pins  # Only its draws and waves are known.

    def steered(self) -> Any:
        return self.tested.draws + self.pins.draws

    def fields(self, model: Model) -> list[Any]:
        cells = self.pins.kind.shape
        bounds = [("least", float, (*cells, 3)), ("most", float, (*cells, 3))]
        return [*bounds, *((name, bool, cells) for name in FLAGS), ("in_logs", np.int64, cells[1:])]

    def begin(self, record: Array) -> None:
        record["least"] = -np.inf
        record["most"] = np.inf

    def probe(self, copies: Copies, record: Array) -> None:
        pins = self.tested
        observed = ~np.isnan(pins.series.data[copies.index])
        steered = observed & np.isin(np.arange(len(observed)), pins.draws.entry)
        for wave in np.unique(pins.wave[steered]):
            _Experiment(copies, pins, record, np.flatnonzero(steered & (pins.wave == wave))).run()
        if (observed & ~steered).any():
            _look_for_ties(copies, pins, record, steered)
        record["probed"][copies.index] = True


def _look_for_ties(copies: Copies, pins: Pins, record: Array, steered: Array) -> None:
    data = pins.series.data[copies.index]
    free = Steering.free(pins.draws, copies=copies.count, entries=len(data))
    readings = copies.step(free.with_entries(steered, Steer.VALUE, data[steered])).reading
    repeats = (np.diff(np.sort(readings, axis=0), axis=0) == 0).any(axis=0)
    fits = pins.series.matches(copies.index, readings) | (readings % 1 == 0)
    record["tied"][copies.index] = repeats | fits.any(axis=0)


class _Experiment:
    """On the entries of one wave, at one time. Each test takes those that the ones before it have left."""

    def __init__(self, copies: Copies, pins: Pins, record: Array, entries: Array) -> None:
        self._copies = copies
        self._pins = pins
        self._record = record
        self._entries = entries
        self._data = pins.series.data[copies.index, entries]
        self._free = Steering.free(pins.draws, copies=copies.count, entries=len(pins.wave))

    def run(self) -> None:
        self._scan()
        left = ~self._is_its_draw()
        smooth = np.zeros(len(left), bool)
        if (left & ~self._discrete).any():
            smooth = self._has_roots(left & ~self._discrete)
        if (left & ~smooth).any():
            self._find_ranges(left & ~smooth)

    def _scan(self) -> None:
        tries = [self._try(Steer.SCORE, score) for score in SCAN]
        readings = np.array([each.reading for each in tries])
        values = np.array([each.value for each in tries])
        changes = np.diff(readings, axis=0)
        self._discrete = tries[0].discrete.any(axis=0)
        self._nudge = np.where(self._discrete, 1.0, NUDGE * (values[3] - values[2]))
        self._flag("folded", ((changes > 0).any(axis=0) & (changes < 0).any(axis=0)).any(axis=0))
        on_a_flat = (changes == 0) & self._matches(readings[1:])
        self._flag("atom", self._discrete | on_a_flat.any(axis=(0, 1)))
        # A copy that gives the data whatever its draw is shows that any fixed range must hold all those values.
        unbounded = np.full(values[0].shape, np.inf)
        least = np.stack([-unbounded, values[-1], -unbounded], axis=-1)
        most = np.stack([values[0], unbounded, unbounded], axis=-1)
        self._bound(least, most, where=self._matches(readings).all(axis=0) & tries[0].steered)
        votes = np.sign(_bend(values, readings) - _bend(values, np.log(readings)))
        self._record["in_logs"][self._entries] += np.nan_to_num(votes).sum(axis=0).astype(int)

    def _is_its_draw(self) -> Array:
        """Where the reading is the draw, at the data and to either side of them."""
        tries = [self._try(Steer.VALUE, self._data + side * self._nudge) for side in (-1, 0, 1)]
        tested = np.array([each.steered & np.isfinite(each.reading) for each in tries]) & (self._nudge > 0)
        follows = np.array([np.abs(each.reading - each.value) <= 0.01 * self._nudge for each in tries])
        on_a_flat = self._matches(tries[0].reading) | self._matches(tries[2].reading)
        is_direct = (follows | ~tested).all(axis=0) & tested[1]
        replaced = tries[0].reading == tries[2].reading  # By a switch, or far along a flat.
        speaks_against = tested.any(axis=0) & ~(follows | ~tested).all(axis=0) & (on_a_flat | ~replaced)
        direct = is_direct.any(axis=0) & ~speaks_against.any(axis=0)
        self._flag("direct", direct)
        self._flag("indirect", speaks_against.any(axis=0))
        self._flag("smooth", direct & ~self._discrete)
        exactly = np.array([self._data, self._data, 0 * self._data]).T[None]
        half = np.where(self._discrete[:, None], [-0.5, 0.5, 0.0], 0.0)
        self._bound(exactly + half, exactly + half, where=direct[None])
        self._flag("found", direct)
        return direct

    def _has_roots(self, chosen: Array) -> Array:
        """Where the reading passes through the data with a slope."""
        roots = find_roots(self._copies, self._pins, self._free, self._entries, precision=FINE_ROOT)
        value = roots.stepped.value[:, self._entries]
        at_data = self._matches(roots.stepped.reading[:, self._entries]) & chosen
        below, above = (self._try(Steer.VALUE, value + side * self._nudge).reading for side in (-1, 1))
        middle = roots.stepped.reading[:, self._entries]
        self._flag("atom", (at_data & ((below == middle) | (above == middle))).any(axis=0))
        smooth = at_data.any(axis=0) & ~self._record["atom"][self._copies.index, self._entries]
        self._flag("smooth", smooth)
        slope = np.abs(above - below) / (2 * self._nudge)
        slack = self._pins.series.tolerance[self._copies.index, self._entries] / slope / 2
        middles = np.stack([value, value, np.log(slope)], axis=-1)
        slacks = np.stack([slack, slack, np.full(slack.shape, SLOPE_SLACK)], axis=-1)
        found = roots.found & smooth & (slope > 0)
        self._bound(middles - slacks, middles + slacks, where=found)
        self._flag("found", found.any(axis=0))
        return smooth | (chosen & ~self._record["atom"][self._copies.index, self._entries])

    def _find_ranges(self, chosen: Array) -> None:
        search = RangeSearch(self._copies, self._pins, self._free, self._entries)
        found = search.find_edges(most_tries=MOST_BISECTIONS) & chosen
        below, first, last, above = search.value
        inset = 0.5 * self._discrete
        free = np.full(first.shape, np.inf)
        least = np.stack([np.where(np.isnan(below), -np.inf, below + inset), last + inset, -free], axis=-1)
        most = np.stack([first - inset, np.where(np.isnan(above), np.inf, above - inset), free], axis=-1)
        self._bound(least, most, where=found)
        self._flag("found", found.any(axis=0))

    def _try(self, mode: Steer, number: Any) -> Any:
        stepped = self._copies.step(self._free.with_entries(self._entries, mode, number))
        return stepped.map(lambda values: values[:, self._entries])

    def _matches(self, readings: Array) -> Array:
        return np.abs(readings - self._data) <= self._pins.series.tolerance[self._copies.index, self._entries]

    def _flag(self, name: str, flags: Any) -> None:
        self._record[name][self._copies.index, self._entries] |= flags

    def _bound(self, least: Array, most: Array, *, where: Array) -> None:
        """From `(copies, entries, 3)` bounds."""
        cells = (self._copies.index, self._entries)
        record = self._record
        record["least"][cells] = np.fmax(record["least"][cells], np.where(where[..., None], least, -np.inf).max(axis=0))
        record["most"][cells] = np.fmin(record["most"][cells], np.where(where[..., None], most, np.inf).min(axis=0))


def _bend(values: Array, readings: Array) -> Array:
    """How far the middle of each scan is from the line through its ends, as a share of their difference."""
    return np.abs(
        (readings[2] - readings[0]) / (readings[-1] - readings[0]) - (values[2] - values[0]) / (values[-1] - values[0])
    )
