"""Testing that pinning each statistic's draw is right.

It is right if, whatever else was drawn, the statistic equals the data at one value of its draw and at no other.
Clipping, rounding, folding and sorting all break that, and each shows in a probe near that value or far from it.
"""

import numpy as np

from omc_mpi.methods.exact.pinning.inverting import find_roots
from omc_mpi.methods.exact.pinning.match import Match
from omc_mpi.methods.exact.pinning.probing import AGREEING, ROUNDING, SAME, Notes, Prober
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.tracing.tape import Mode

STEP = 1e-3  # Of a near probe, in spreads of a draw.
WIDENINGS = np.array([1.0, 2.5, -2.5])  # Of the scores in far probes.
SAME_SLOPE = 1e-3
ULPS = 8


class Proof:
    def __init__(self, prober: Prober, match: Match, reach: float, first: bool) -> None:
        """The `first` is at draws from the prior, where a statistic may be stuck far from the data."""
        self.prober, self.match, self.reach, self.first = prober, match, reach, first
        self.columns = np.flatnonzero(match.draw >= 0)
        self.pins, self.observed = match[self.columns], prober.observed[self.columns]
        self.spread = prober.base.spread[:, self.pins.draw]
        self.pins.spread = np.median(self.spread, axis=0)
        self.faulty = np.zeros(len(self.columns), bool)

    def run(self) -> bool:
        """Brings the match up to date, and takes from it the draws that fail. True if none does."""
        pins, scores = self.pins, self.prober.stream.normal(self.prober.points, len(self.pins), draw=2)
        free = self._probe(WIDENINGS[:, None, None] * scores, Mode.SCORE)
        if self.first:
            log_slopes = np.diff(np.log(free.statistics / self.observed), axis=0) / np.diff(free.value, axis=0)
            linear = np.abs(log_slopes[0] / log_slopes[1] - 1) < SAME
            pins.logged = ~pins.discrete & ~pins.fixed & linear.any(axis=0)
            pins.slope = np.where(pins.logged, log_slopes[0, linear.argmax(axis=0), np.arange(len(pins))], pins.slope)
            pins.tolerance = np.where(pins.fixed, SAME * np.abs(self.observed), pins.tolerance)
        self.roots = roots = find_roots(pins, self.observed, len(scores), self._simulate, self.reach)
        self.sound = roots.found & ~roots.beyond
        step = STEP * np.minimum(self.spread, np.where(roots.value != 0, np.abs(roots.value), np.inf))
        self.step = np.where(pins.discrete, 1.0, np.maximum(step, ROUNDING * np.abs(roots.value)))

        self._test_near()
        tangled = self.faulty.copy()
        self._test_far(free)
        self._test_far(self._around(WIDENINGS[:, None, None] * self.spread * np.roll(scores, 1, axis=0)))
        whole = (free.statistics % 1 == 0).all(axis=(0, 1))
        deaf = (np.ptp(free.statistics, axis=0) == 0) & (np.ptp(free.value, axis=0) > 0)
        if self.first:
            self.faulty |= ~roots.found.any(axis=0) & (deaf.all(axis=0) | (whole & ~pins.discrete))
        else:  # Near the posterior, a statistic that ignores its draw is being made by another.
            self.faulty |= (~roots.found & deaf & ~pins.discrete).any(axis=0)
        self._learn()
        pins.draw[self.faulty], pins.logged[self.faulty] = -1, False
        pins.tolerance[self.faulty] = ROUNDING * np.abs(self.observed[self.faulty])
        pins.smooth = self.faulty & ~pins.discrete & ~whole
        pins.folded = pins.smooth & ~pins.atom & ~tangled
        self.match[self.columns] = pins
        return not self.faulty.any()

    def _simulate(self, rows: Array, values: Array) -> tuple[Array, Array]:
        statistics = self.prober.simulate(rows, self.pins.draw, values).statistics[:, self.columns]
        return statistics, statistics

    def _probe(self, numbers: Array, mode: Mode = Mode.PINNED) -> Notes:
        """`(probes, points, pins)` in, and in each column out. A value outside its draw's support gives NaN."""
        points = np.tile(self.prober.points, len(numbers))
        notes = self.prober.simulate(points, self.pins.draw, numbers.reshape(len(points), -1), mode=mode)
        value, low, high = (column[:, self.pins.draw] for column in (notes.value, notes.low, notes.high))
        statistics = np.where((low <= value) & (value <= high), notes.statistics[:, self.columns], np.nan)
        return Notes(statistics.reshape(numbers.shape), value.reshape(numbers.shape), *[np.zeros(0)] * 5)

    def _around(self, offsets: Array) -> Notes:
        values = np.clip(self.roots.value + offsets, -self.reach, self.reach)
        counts = np.rint(values)  # A negative count could make later draws impossible, and so spoil the whole probe.
        return self._probe(
            np.where(self.pins.discrete, np.where(self.roots.value >= 0, np.abs(counts), counts), values)
        )

    def _test_near(self) -> None:
        """Each statistic follows its own draw, on both sides, whatever the other draws do."""
        signs = self.prober.stream.uniform(self.prober.points, len(self.pins), draw=3) - 0.5
        move = self.step * np.where(self.pins.discrete, np.sign(signs), signs + np.copysign(0.5, signs))
        near = self._around(np.array([move, -move]))
        offset, gap = near.value - self.roots.value, self.pins.gaps(near.statistics, self.observed)
        ratio = gap / offset / self.roots.slope
        self._judge(
            self.sound & (offset != 0), gap, np.where(self.pins.discrete, ratio > 0, np.abs(ratio - 1) < AGREEING)
        )

    def _test_far(self, far: Notes) -> None:
        """Each statistic is on the same side of the data as its draw is of the root."""
        offset, gap = far.value - self.roots.value, far.statistics - self.observed
        rising = np.sign(self.roots.slope * np.where(self.pins.logged, self.observed, 1))
        self._judge(self.sound & (np.abs(offset) >= self.step), gap, np.sign(gap) == np.sign(offset) * rising)

    def _judge(self, asked: Array, gap: Array, passed: Array) -> None:
        self.faulty |= (asked & np.isfinite(gap) & ~passed).any(axis=(0, 1))
        self.pins.atom |= (asked & (gap == 0)).any(axis=(0, 1))

    def _learn(self) -> None:
        pins, roots, seen = self.pins, self.roots, self.sound.any(axis=0)
        first = self.sound.argmax(axis=0), np.arange(len(pins))
        pins.root[seen], pins.slope[seen], pins.step[seen] = (
            each[first][seen] for each in (roots.value, roots.slope, self.step)
        )
        steady = (np.abs(roots.value - pins.root) <= AGREEING * self.step) & (
            np.abs(roots.slope / pins.slope - 1) <= SAME_SLOPE
        )
        pins.fixed = (steady | ~self.sound).all(axis=0) & (pins.fixed | (self.first & (self.sound.sum(axis=0) > 1)))
        unit = np.abs(pins.slope * pins.step * np.where(pins.logged, self.observed, 1))
        pins.tolerance = np.maximum(
            np.where(pins.discrete, SAME, AGREEING) * unit, ULPS * np.spacing(np.abs(self.observed))
        )
