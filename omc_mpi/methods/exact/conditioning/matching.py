"""Finding the draw behind each statistic, and proving that pinning it is right.

Pinning is right if, whatever else was drawn, the statistic equals the data at one value of its draw and at no other.
Clipping, rounding, folding and sorting all break that, and each shows in a probe near that value or far from it.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.methods.exact.conditioning.match import Match, Roots, find_roots
from omc_mpi.methods.exact.space import theta_at
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.evaluator import Evaluator
from omc_mpi.simulation.tape import Mode, RecordingTape

POINTS, DECODED_AT = 4, 2  # The points that a match is proved at; and how many of them may be needed to find it.
MOST_SITES = 64
DECODING_STEP, PROVING_STEP, NUDGE = 1e-2, 1e-3, 1e-4  # In spreads of a draw.
SAME, AGREEING = 1e-6, 1e-2  # Relative differences: of what only rounding changes, and of two slopes.
ROUNDING = 1e-9
WIDENINGS = (1.0, 2.5)  # Of the scores in far probes.


@dataclass
class Matched(Match):
    unsteered: Array = ABSENT  # Whether plain draws move the statistic.
    atom: Array = ABSENT  # Whether it has been seen to equal the data over a range of its draw.


@dataclass
class _Notes(Rows):
    """What a `RecordingTape` notes, for n simulations."""

    statistics: Array
    value: Array
    spread: Array
    low: Array
    high: Array
    site: Array
    discrete: Array


@dataclass(frozen=True)
class Matching(Plan[Matched]):
    """One task, on the recording view."""

    label: str
    observed: Array
    reach: float
    z: Array  # (n, Dθ + N): scores of θ and of the draws. Without an `earlier` match, those nearest the data are used.
    earlier: Matched | None = None  # To be proved again, at points that matter more.
    gives = Matched

    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> Matched:
        with np.errstate(all="ignore"):
            return _Matcher(self, setup, evaluator).run().map(lambda column: column[None])


class _Matcher:
    def __init__(self, plan: Matching, setup: Setup, evaluator: Evaluator) -> None:
        self.plan, self.evaluator, self.prior, self.observed = plan, evaluator, setup.model.prior, plan.observed
        self.stream, self.z = Stream(setup.settings.seed, plan.label), plan.z
        self.seeds = self.stream.uniform(np.arange(len(self.z)), 1)
        self.base = self._simulate(np.arange(len(self.z)))
        distance = np.nan_to_num(np.abs(self.base.statistics - self.observed).sum(axis=1), nan=np.inf)
        kept = np.argsort(distance, kind="stable")[: None if plan.earlier else POINTS]
        kept = kept[np.isfinite(distance[kept])]
        self.z, self.seeds, self.base, self.points = (
            self.z[kept],
            self.seeds[kept],
            self.base[kept],
            np.arange(len(kept)),
        )

    def run(self) -> Matched:
        size = len(self.observed)
        flags, numbers = np.zeros((4, size), bool), np.ones((3, size))
        match = Matched(np.full(size, -1), *numbers, ROUNDING * np.abs(self.observed), *flags)
        match.unsteered, match.atom = np.zeros((2, size), bool)
        if not len(self.points):
            return match
        if self.plan.earlier:
            match[:] = self.plan.earlier
        else:
            self._decode(match)
        if (match.draw >= 0).any():
            self._prove(match)
        pins = match[(match.draw >= 0) & match.fixed]
        here, reseeded, nudged = (
            self._simulate(self.points, pins.draw, pins.root, nudge=nudge, reseed=reseed).statistics
            for nudge, reseed in ((0, False), (0, True), (NUDGE, False))
        )
        match.unsteered = (np.abs(reseeded - here) > 0).any(axis=0)
        moving = (np.abs(nudged - here) > ROUNDING * NUDGE * np.abs(here)).any(axis=0) & ~(here % 1 == 0).all(axis=0)
        match.smooth = (match.draw < 0) & ~match.atom & (moving | match.smooth)
        return match

    def _simulate(
        self,
        points: Array,
        draws: Array | None = None,
        values: Array | None = None,
        *,
        mode: Mode = Mode.PINNED,
        nudge: float = 0.0,
        reseed: bool = False,
    ) -> _Notes:
        """At these points, with other values for some draws."""
        z = self.z[points] + nudge * self.stream.normal(points, self.z.shape[1], draw=1)
        numbers, modes = z[:, self.prior.dim :], np.zeros((len(z), z.shape[1] - self.prior.dim))
        if draws is not None:
            numbers[:, draws], modes[:, draws] = values, mode
        tape = np.hstack([numbers, modes, 1 - self.seeds[points] if reseed else self.seeds[points]])
        outputs = self.evaluator.statistics(np.zeros(len(z), int), theta_at(self.prior, z), tape)
        notes = outputs[:, len(self.observed) + 1 :].reshape(len(z), len(RecordingTape.COLUMNS), modes.shape[1])
        return _Notes(outputs[:, : len(self.observed)], *notes.swapaxes(0, 1))

    def _decode(self, match: Match) -> None:
        """With every draw pinned, a statistic moves only with the draws that it is computed from. A line's draws are
        moved by the bits of their numbers, so n of them are told apart in log n simulations."""
        for point in self.points[:DECODED_AT]:
            base, every = self.base[point], np.arange(self.base.value.shape[1])
            steps = np.where(base.discrete, 1.0, DECODING_STEP * base.spread)
            steps *= np.where((base.value + steps > base.high) & (base.value - steps >= base.low), -1, 1)
            sites = sorted(set(base.site) - {0}, key=lambda site: (base.discrete[base.site == site].any(), -site))
            for site in sites[:MOST_SITES]:
                draws = np.flatnonzero((base.site == site) & (steps != 0) & ~np.isin(every, match.draw))
                if not len(draws) or (match.draw >= 0).all():
                    continue
                whole = self._changes(point, steps, draws, np.ones((1, len(draws)), bool))[0]
                if not (own := (np.abs(whole) > 0) & (match.draw < 0)).any():
                    continue
                powers = 2 ** np.arange((len(draws) - 1).bit_length())[:, None]
                shares = self._changes(point, steps, draws, np.arange(len(draws)) & powers > 0) / whole
                number = (np.nan_to_num(shares).round().clip(0, 1) * powers).sum(axis=0).astype(int)
                own &= (np.minimum(np.abs(shares), np.abs(shares - 1)) < SAME).all(axis=0) & (number < len(draws))
                own &= np.bincount(number[own], minlength=number.max() + 1)[number] == 1
                match.draw[own] = draw = draws[number[own]]
                match.root[own], match.slope[own] = base.value[draw], whole[own] / steps[draw]
                match.step[own], match.discrete[own] = np.abs(steps[draw]), base.discrete[draw]
        self._fill_gaps(match)
        own = np.flatnonzero(match.draw >= 0)
        values, statistics = self.base.value[:, match.draw[own]], self.base.statistics[:, own]
        # A statistic that is sometimes clipped may still be its draw wherever that matters.
        same = np.abs(statistics - values) <= SAME * np.abs(values)
        same = own[
            same.all(axis=0)
            | (same.any(axis=0) & (np.abs(match.slope[own] - 1) < AGREEING) & (values != 0).all(axis=0))
        ]
        match.root[same], match.slope[same], match.fixed[same] = self.observed[same], 1.0, True

    def _changes(self, point: int, steps: Array, draws: Array, moved: Array) -> Array:
        values = np.tile(self.base.value[point], (len(moved), 1))
        values[:, draws] += moved * steps[draws]
        return (
            self._simulate(np.full(len(moved), point), np.arange(len(steps)), values).statistics
            - self.base.statistics[point]
        )

    def _fill_gaps(self, match: Match) -> None:
        """A statistic that was on a floor at those points showed no draw. If all others are in order, so is it."""
        known, size = np.flatnonzero(match.draw >= 0), self.base.value.shape[1]
        if len(known) > 1 and not np.ptp(match.draw[known] - known):
            guess = np.arange(len(match)) + match.draw[known[0]] - known[0]
            gaps = np.flatnonzero((match.draw < 0) & (guess >= 0) & (guess < size))
            gaps = gaps[
                (self.base.spread[:, guess[gaps]] > 0).all(axis=0)
                & (self.base.site[0, guess[gaps]] == self.base.site[0, match.draw[known[0]]])
            ]
            match[gaps] = match[known[[0]]]
            match.draw[gaps] = guess[gaps]

    def _roots(self, pins: Match, columns: Array, points: Array) -> Roots:
        def simulate(rows: Array, values: Array) -> tuple[Array, Array]:
            return (statistics := self._simulate(points[rows], pins.draw, values).statistics[:, columns]), statistics

        return find_roots(pins, self.observed[columns], len(points), simulate, self.plan.reach)

    def _prove(self, match: Matched) -> None:
        columns, points = np.flatnonzero(match.draw >= 0), self.points
        pins, observed, spread = match[columns], self.observed[columns], self.base.spread[:, match.draw[columns]]
        scores = self.stream.normal(points, len(columns), draw=2)
        far = [
            self._simulate(points, pins.draw, factor * scores, mode=Mode.SCORE)
            for factor in (*WIDENINGS, -WIDENINGS[-1])
        ]
        values, statistics = (
            np.array([each.value[:, pins.draw] for each in far]),
            np.array([each.statistics[:, columns] for each in far]),
        )
        if not self.plan.earlier:
            log_slopes = np.diff(np.log(statistics / observed), axis=0) / np.diff(values, axis=0)
            pins.logged = ~pins.discrete & ~pins.fixed & (np.abs(log_slopes[0] / log_slopes[1] - 1) < SAME).any(axis=0)
            pins.slope = np.where(pins.logged, np.nan_to_num(log_slopes[0, 0], nan=1.0), pins.slope)
            pins.tolerance = np.where(pins.fixed, SAME * np.abs(observed), pins.tolerance)
        roots = self._roots(pins, columns, points)
        sound = roots.found & ~roots.beyond
        step = np.minimum(spread, np.where(roots.value != 0, np.abs(roots.value), np.inf)) * PROVING_STEP
        step = np.where(pins.discrete, 1.0, np.maximum(step, ROUNDING * np.abs(roots.value)))

        # Near the root: each statistic follows its own draw, on both sides, whatever the other draws do.
        signs = self.stream.uniform(points, len(columns), draw=3) - 0.5
        move = step * np.where(pins.discrete, np.sign(signs), signs + np.copysign(0.5, signs))
        faulty, centre = np.zeros(len(columns), bool), np.clip(roots.value, -self.plan.reach, self.plan.reach)
        for side in (move, -move):
            near = self._simulate(
                points, pins.draw, centre + np.where(pins.discrete & (centre == 0), np.abs(side), side)
            )
            offset, gap = near.value[:, pins.draw] - centre, pins.gaps(near.statistics[:, columns], observed)
            asked = (
                sound
                & np.isfinite(gap)
                & (near.value <= near.high)[:, pins.draw]
                & (near.value >= near.low)[:, pins.draw]
                & (offset != 0)
            )
            ratio = gap / offset / roots.slope
            faulty |= (asked & ~np.where(pins.discrete, ratio > 0, np.abs(ratio - 1) < AGREEING)).any(axis=0)
            pins.atom |= (asked & (gap == 0)).any(axis=0)

        # Far from it: the statistic is on the same side of the data as its draw is of the root.
        offset, gap = values - roots.value, statistics - observed
        asked = sound & np.isfinite(gap) & (np.abs(offset) >= step)
        faulty |= (asked & (np.sign(gap * offset * roots.slope * np.where(pins.logged, observed, 1)) <= 0)).any(
            axis=(0, 1)
        )
        pins.atom |= (asked & (gap == 0)).any(axis=(0, 1))
        if self.plan.earlier:  # Near the posterior, a statistic that ignores its draw is being made by another.
            faulty |= (~roots.found & (np.ptp(gap, axis=0) == 0) & (np.ptp(values, axis=0) > 0) & ~pins.discrete).any(
                axis=0
            )
        else:
            faulty |= ~roots.found.any(axis=0) & (
                (np.ptp(gap, axis=0) == 0).all(axis=0) | (statistics % 1 == 0).all(axis=(0, 1)) & ~pins.discrete
            )

        first = sound.argmax(axis=0), np.arange(len(columns))
        seen = sound.any(axis=0)
        pins.root, pins.slope, pins.step = (
            np.where(seen, new[first], old)
            for new, old in ((roots.value, pins.root), (roots.slope, pins.slope), (step, pins.step))
        )
        steady = (np.abs(roots.value - pins.root) <= AGREEING * step) & (
            np.abs(roots.slope / pins.slope - 1) <= AGREEING / 10
        )
        pins.fixed = (
            (steady | ~sound).all(axis=0)
            & ((sound.sum(axis=0) > 1) | pins.fixed)
            & (pins.fixed | (not self.plan.earlier))
        )
        unit = np.abs(pins.slope * pins.step * np.where(pins.logged, observed, 1))
        pins.tolerance = np.maximum(np.where(pins.discrete, SAME, AGREEING) * unit, 8 * np.spacing(np.abs(observed)))
        pins.draw[faulty], pins.tolerance[faulty], pins.logged[faulty] = -1, ROUNDING * np.abs(observed[faulty]), False
        pins.smooth = faulty & ~pins.discrete & ~(statistics % 1 == 0).all(axis=(0, 1))
        match[columns] = pins
