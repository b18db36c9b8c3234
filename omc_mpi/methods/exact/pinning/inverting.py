"""The values of the pinned draws that reproduce the data. A root that is missed is posterior mass that is lost.

It is the secant rule, kept within a bracket once there is one (Dekker 1969), on all readings at once. A reading that is
its draw takes one simulation, and one that is linear in it two or three.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from omc_mpi.methods.exact.pinning.readings import LEAST_GRAINS, Readings
from omc_mpi.methods.exact.scores import NEAR_THE_LIMIT
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.numerics.rows import Rows
from omc_mpi.simulation.tracing.trace import Traces

ITERATIONS = 60
HASTY_ITERATIONS = 8  # For a caller that can do without some of the roots.
GAP_REDUCTION = 1e-5  # The share of its least gap so far that a step must leave. Its secant is then the true slope.
RETREAT_FACTOR = 4  # By which a step shrinks after the simulator has failed.
STRIDE_FACTOR = 8  # By which steps grow on a flat.
MOST_STRIDES = 8
STRIDES_IF_FIXED = 1  # Such a flat is usually a replacement; but a switch may have pushed the reading on to a clip.
FURTHER_STARTS = (2, -2, 8, -8)  # In spreads of a draw.
LOGIT_BOUNDS = np.array([[-600.0], [21.0]])  # At the upper one, 1 - u has seven digits left.

TraceWith = Callable[[Array, Array], Traces]
"""From some of the points, and values for their pinned draws, to traces."""


@dataclass(frozen=True)
class Inversion:
    """The arrays are `(points, pins)`."""

    value: Array
    slope: Array  # Of the gap to the data, there.
    found: Array
    beyond: Array  # Roots that lie past the limit, and so are extrapolated.
    unfinished: Array  # Searches that were still under way, so that nothing is known of their roots.
    traces: Traces  # Each point's last, which was made at its roots if all were found.

    def at(self, points: Array) -> "Inversion":
        return Inversion(*(column[points] for column in vars(self).values()))


@dataclass
class Starts(Rows):
    """Where searches begin if no root is known. Both are `(points, pins)`."""

    value: Array
    slope: Array

    @staticmethod
    def usual(pins: Readings, *, count: int) -> "Starts":
        return Starts(np.tile(pins.root, (count, 1)), np.tile(pins.slope, (count, 1)))


@dataclass
class KnownRoots(Rows):
    """From a simulation that differs little. The arrays are `(points, pins)`, with NaN for roots that are unknown."""

    value: Array
    slope: Array
    gap: Array  # A search that finds this very gap at the known value has the same root.
    aimed_from: Array  # If the value is only where the slope points to, the gap that it was meant to close; or NaN.

    @staticmethod
    def none(shape: tuple[int, ...]) -> "KnownRoots":
        return KnownRoots(*np.full((4, *shape), np.nan))

    def after(self, pins: Readings, roots: Inversion) -> "KnownRoots":
        """For the search after one that began from these. One that was cut short takes a further step."""
        gap = pins.gaps(roots.traces.statistics[:, pins.statistic])
        secant = roots.slope * (1 - np.nan_to_num(gap / self.aimed_from))
        aim = roots.value - gap / secant
        found = roots.found & ~(roots.beyond | pins.fixed | pins.has_stand_in)
        tolerance = pins.tolerance / np.abs(pins.gap_unit)
        shows_the_slope = (np.abs(gap) > tolerance) | ~np.isnan(self.aimed_from)
        aimed = roots.unfinished & np.isfinite(aim) & shows_the_slope & pins.searched_finely
        return KnownRoots(
            value=np.select([found, aimed], [roots.value, aim], np.nan),
            slope=np.select([found, aimed], [roots.slope, secant], np.nan),
            gap=np.where(found, gap, np.nan),
            aimed_from=np.where(aimed, np.copysign(np.maximum(np.abs(gap), tolerance), gap), np.nan),
        )


def pin_limit(model: Model) -> float:
    """The largest value that a draw can be pinned to. A model's own u ends where it would round to 1."""
    return NEAR_THE_LIMIT if model.u_dim else np.inf


def invert(
    pins: Readings,
    trace: TraceWith,
    *,
    count: int,
    limit: float,
    iterations: int | None = None,
    starts: Starts | None = None,
    known: KnownRoots | None = None,
    paired: bool = False,
) -> Inversion:
    """For each of `count` points and each pin, the value of its draw at which its statistic equals the data.

    Where nothing is known of a line's slope, any second value does as well as Newton's. So `paired` searches ask for
    it with the first, and an idle rank can simulate it.
    """
    known = KnownRoots.none((count, len(pins))) if known is None else known
    starts = Starts.usual(pins, count=count) if starts is None else starts
    iterations = ITERATIONS if iterations is None else iterations
    if pins.by_logit.any():
        return _search_logits(pins, trace, starts, known, limit=limit, iterations=iterations)
    return _search(pins, trace, starts, known, limit=limit, iterations=iterations, paired=paired)


def _search(
    pins: Readings,
    trace: TraceWith,
    starts: Starts,
    known: KnownRoots,
    *,
    limit: float,
    iterations: int,
    paired: bool = False,
) -> Inversion:
    search = _SecantSearch(pins, trace, limit, starts, known, goes_on=iterations > 0, paired=paired)
    for iteration in range(iterations):
        trial = search.propose(first=iteration == 0)
        points = np.flatnonzero(search.searching.any(axis=1))
        if not len(points):
            break
        search.try_values(points, trial[points])
    found = search.found & (search.slope != 0)
    return Inversion(search.value, search.slope, found, search.beyond, search.searching, search.traces)


def _search_logits(
    pins: Readings, trace: TraceWith, starts: Starts, known: KnownRoots, *, limit: float, iterations: int
) -> Inversion:
    """On a scale that never leaves (0, 1), and on which quantile functions are nearly straight."""

    def logits(values: Array) -> Array:
        return np.where(pins.by_logit, special.logit(values), values)

    def per_logit(values: Array) -> Array:
        return np.where(pins.by_logit, values * (1 - values), 1.0)

    def values_at(points: Array | slice, trial: Array) -> Array:
        values = np.where(pins.by_logit, special.expit(trial), trial)
        return np.where(trial == known_logits.value[points], known.value[points], values)  # To the last bit.

    known_logits = replace(known, value=logits(known.value), slope=known.slope * per_logit(known.value))
    spread = np.where(pins.by_logit, 1.0, pins.spread)
    roots = _search(
        replace(pins, step=pins.step / per_logit(pins.root), spread=spread),
        lambda points, trial: trace(points, values_at(points, trial)),
        Starts(logits(starts.value), starts.slope * per_logit(starts.value)),
        known_logits,
        limit=limit,
        iterations=iterations,
    )
    per_root = np.where(pins.by_logit, special.expit(roots.value) * special.expit(-roots.value), 1.0)
    values = values_at(slice(None), np.where(pins.by_logit, roots.value.clip(*LOGIT_BOUNDS), roots.value))
    return replace(roots, value=values, slope=roots.slope / per_root)


class _SecantSearch:
    """The state of every search. Its arrays are `(points, pins)`."""

    def __init__(
        self,
        pins: Readings,
        trace: TraceWith,
        limit: float,
        starts: Starts,
        known: KnownRoots,
        *,
        goes_on: bool,
        paired: bool,
    ) -> None:
        self._pins = pins
        self._trace = trace
        self._limit = limit
        self._bounds = np.where(pins.by_logit, LOGIT_BOUNDS, [[-limit], [limit]])
        self._starts = Starts(np.clip(starts.value, *self._bounds), starts.slope)
        self._tolerance = pins.tolerance / np.abs(pins.gap_unit)
        shape = known.value.shape

        usable = ~np.isnan(known.value)
        self.value = np.where(usable, known.value, self._starts.value)
        self.slope = np.where(usable, known.slope, starts.slope)
        self.traces, second = self._first_traces(paired=paired)
        if goes_on:
            self._start_afresh(~np.isnan(known.aimed_from) & ~self._on_target(known))
        started = np.flatnonzero(~self._failed)
        self._start_where_it_works(second)
        self._gap = self._gaps(self.traces)

        # Any other search must take a step, to learn its slope.
        self.found = (np.abs(self._gap) <= self._tolerance) & (pins.fixed | pins.discrete)
        self.found |= ((self._gap == known.gap) & (self.value == known.value)) | self._on_target(known)
        self.beyond = np.zeros(shape, bool)
        self._lost = ~np.isfinite(self._gap)
        self._least_gap = np.maximum(np.abs(self._gap), np.abs(self.slope * pins.step))
        self._other_side = np.full(shape, np.nan)  # A value at which the gap has the other sign.
        self._other_gap = np.full(shape, np.nan)
        self._damping = np.ones((len(known), 1))
        self._has_moved = np.zeros(shape, bool)
        # On a flat, as beyond a clip, the statistic ignores its draw.
        self._flat_gap = np.full(shape, np.nan)
        self._strides = np.zeros(shape, int)
        if second is not None:
            self._take_second(started, second)

    @property
    def searching(self) -> Array:
        return ~self.found & ~self._lost

    def propose(self, *, first: bool) -> Array:
        """The next value of each draw. Searches that cannot move end here."""
        pins = self._pins
        step = -self._gap / self.slope * self._damping
        if first:
            step = np.where((np.abs(step) < pins.step) & ~(pins.discrete | self._has_moved), pins.step, step)
        bracket = self._other_side - self.value
        # From the better end, a step past the middle is one that a steep curve has misled.
        furthest = np.where(np.abs(self._gap) < np.abs(self._other_gap), 0.5, 1.0)
        leaves_bracket = (step / bracket < 0) | (step / bracket >= furthest)
        step = np.where(leaves_bracket, bracket / 2, step)
        step = self._above_the_grain(step)
        # A secant across a jump is too steep, so only two neighbouring counts can show that there is no root.
        whole_step = np.where(np.abs(bracket) <= 1, 0.0, np.sign(step) * np.maximum(np.rint(np.abs(step)), 1))
        trial = self.value + np.where(pins.discrete, whole_step, step)
        trial = np.clip(trial, *self._bounds)
        self._end_those_stuck(step, trial)
        return np.where(self.searching, trial, self.value)

    def try_values(self, points: Array, trial: Array) -> None:
        self._take(points, trial, self._trace(points, np.clip(trial, *self._bounds)))

    def _take_second(self, points: Array, second: Traces) -> None:
        """A chord is the true slope if a step by it closes the gap. With an end on the root, nothing would test it."""
        lesser, greater = np.sort(np.abs([self._gap, self._gaps(second)]), axis=0)
        on_a_root = self.searching & (lesser <= np.maximum(self._tolerance, GAP_REDUCTION * greater))
        points = points[~on_a_root[points].any(axis=1)]
        self._least_gap[points] = np.abs(self._gap[points])
        self._take(points, self._second_values[points], second[points])

    def _take(self, points: Array, trial: Array, traces: Traces) -> None:
        gap = self._gaps(traces)
        worked = (np.isfinite(gap) | ~self.searching[points]).all(axis=1)
        self._damping[points[worked]] = 1.0
        self._damping[points[~worked]] /= RETREAT_FACTOR
        self.traces[points[worked]] = traces[worked]
        self._move(points[worked], trial[worked], gap[worked])

    def _above_the_grain(self, step: Array) -> Array:
        """A coarse reading that is too near its root goes past it, so that the step back gives the slope."""
        if not self._pins.coarse.any():
            return step
        least = self._pins.least_step(self.value, self.slope)
        too_short = np.abs(step) < least
        self._other_side[too_short] = np.nan  # So narrow a bracket may be mere rounding.
        return np.where(too_short, step + 2 * least, step)

    def _gaps(self, traces: Traces) -> Array:
        return self._pins.gaps(traces.statistics[:, self._pins.statistic])

    def _on_target(self, known: KnownRoots) -> Array:
        closes_the_gap = np.abs(self._gaps(self.traces)) <= GAP_REDUCTION * np.abs(known.aimed_from)
        return closes_the_gap & (self.value == known.value)

    def _start_afresh(self, missed: Array) -> None:
        """An aim that has missed had no bracket to keep it in bounds, and may be far off."""
        points = np.flatnonzero(missed.any(axis=1))
        if len(points):
            self.value = np.where(missed, self._starts.value, self.value)
            self.slope = np.where(missed, self._starts.slope, self.slope)
            self.traces[points] = self._trace(points, self.value[points])

    def _first_traces(self, *, paired: bool) -> tuple[Traces, Traces | None]:
        points = np.arange(len(self.value))
        if not paired:
            return self._trace(points, self.value), None
        both = self._trace(np.tile(points, 2), np.vstack([self.value, self._second_values]))
        return both[: len(points)], both[len(points) :]

    @property
    def _failed(self) -> Array:
        return np.asarray(np.isnan(self.traces.statistics[:, self._pins.statistic]).all(axis=1))

    @property
    def _upwards(self) -> Array:
        pins = self._pins
        return np.where(pins.fixed | pins.discrete, 0.0, np.copysign(pins.spread, pins.slope))

    def _shifted(self, spreads: float) -> Array:
        return np.clip(self._starts.value + spreads * self._upwards, *self._bounds)

    @property
    def _second_values(self) -> Array:
        """Of pairs. They serve as the first further start, but keep clear of where a model's own u loses digits."""
        values = self._shifted(FURTHER_STARTS[0])
        downwards = self._starts.value - np.abs(FURTHER_STARTS[0] * self._upwards)
        return np.where(values > self._limit / 2, downwards, values)

    def _start_where_it_works(self, second: Traces | None) -> None:
        """To one side of the known roots, if the simulator fails there, as on the log of a negative number."""
        for shift in FURTHER_STARTS:
            failed = np.flatnonzero(self._failed)
            if not len(failed) or not self._upwards.any():
                return
            if second is None:
                self.value[failed] = self._shifted(shift)[failed]
                self.traces[failed] = self._trace(failed, self.value[failed])
            else:
                self.value[failed] = self._second_values[failed]
                self.traces[failed] = second[failed]
                second = None

    def _end_those_stuck(self, step: Array, trial: Array) -> None:
        stuck = self.searching & ~(np.isfinite(step) & (trial != self.value))
        beyond = stuck & np.isfinite(step) & (self.value == self._bounds[:, None]).any(axis=0)
        self.value[beyond] += step[beyond]
        self.found |= beyond
        self.beyond |= beyond
        self._lost |= stuck & ~beyond

    def _move(self, points: Array, trial: Array, gap: Array) -> None:
        value_before = self.value[points]
        moved = self.searching[points] & (trial != value_before)
        self._has_moved[points] |= moved
        gap_before = self._gap[points]
        secant = (gap - gap_before) / (trial - value_before)
        crossed = moved & (gap * gap_before < 0)
        striding = self._note_flats(points, gap, flat=moved & (secant == 0) & (np.abs(gap) > self._tolerance))
        # A value on a known flat only narrows the bracket, which a slope of 0 then halves.
        fell_on_flat = crossed & (gap == self._flat_gap[points])

        slope = self.slope[points]
        self.slope[points] = np.select([striding, fell_on_flat, moved], [slope / STRIDE_FACTOR, 0.0, secant], slope)
        self._other_side[points] = np.select([fell_on_flat, crossed], [trial, value_before], self._other_side[points])
        self._other_gap[points] = np.select([fell_on_flat, crossed], [np.nan, gap_before], self._other_gap[points])
        self.value[points] = np.where(fell_on_flat, value_before, trial)
        gap = np.where(fell_on_flat, gap_before, gap)
        self._gap[points] = np.where(moved, gap, gap_before)
        self.found[points] |= moved & (np.abs(gap) <= self._small_gap(points))
        self._least_gap[points] = np.fmin(self._least_gap[points], np.maximum(np.abs(gap), self._tolerance))

    def _note_flats(self, points: Array, gap: Array, *, flat: Array) -> Array:
        """Returns which of the searches that are on a flat may stride on."""
        self._flat_gap[points] = np.where(flat, gap, self._flat_gap[points])
        self._strides[points] += flat
        most = np.where(self._pins.fixed, STRIDES_IF_FIXED, MOST_STRIDES)
        return flat & (self._strides[points] <= most) & np.isnan(self._other_side[points])

    def _small_gap(self, points: Array) -> Array:
        """At which a search has found its root."""
        small = GAP_REDUCTION * np.maximum(self._least_gap[points], self._tolerance)
        if np.isfinite(self._limit):  # Near 1, a model's own u has few digits left.
            grain = np.finfo(float).eps / np.exp(log_normal(np.maximum(self.value[points], 0)))
            small = np.maximum(small, np.abs(self.slope[points]) * grain)
        if self._pins.by_logit.any():
            grain = np.finfo(float).eps * np.exp(np.where(self._pins.by_logit, self.value[points], -np.inf))
            small = np.maximum(small, LEAST_GRAINS * np.abs(self.slope[points]) * grain)
        if self._pins.coarse.any():
            small = np.where(self._pins.coarse, self._pins.grain(self.value[points], self.slope[points]), small)
        return np.where(self._pins.discrete, self._tolerance, small)
