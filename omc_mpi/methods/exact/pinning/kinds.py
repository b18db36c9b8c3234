"""Each reading's kind, from what probes have shown. These functions simulate nothing, and change no argument.

Probes `at_the_prior` are the first. There a statistic may be stuck far from the data without any harm.
"""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.methods.exact.pinning.experiment import Experiment, PinRoots, Responses
from omc_mpi.methods.exact.pinning.inverting import GAP_REDUCTION
from omc_mpi.methods.exact.pinning.probing import AGREEING_SLOPES, SAME_VALUE
from omc_mpi.methods.exact.pinning.readings import NO_DRAW, READING_ROUNDING, ReadingKind, Readings, pinned_kinds
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows

SAME_SLOPE = 1e-3  # The relative change of a slope, between points, that counts as none.
SAME_COARSE_SLOPE = 1e-5  # The same between long secants, in single precision.
MOST_GRAIN = 0.02  # In spreads of a draw. A coarser reading is a rounded one.
LEAST_TOLERANCE_ULPS = 8
NUDGE = 1e-4  # In scores.
ALL_PROBES = (0, 1)  # The axes of `Responses` but the last.


@dataclass
class Outcomes(Rows):
    """Two columns of detailed `Traces`."""

    statistics: Array
    log_density: Array


def with_search_scales(pins: Readings, free: Responses, *, in_unit_range: Array) -> Readings:
    """Pins whose statistic is the exponential of a linear function of the draw are searched on the log scale.

    Other curved ones are searched by the logit of their draw, if that is `in_unit_range`.
    """
    slopes = np.diff(free.statistic, axis=0) / np.diff(free.value, axis=0)
    straight = (np.abs(slopes[0] / slopes[1] - 1) < SAME_VALUE).any(axis=0)
    log_slopes = np.diff(np.log(free.statistic / pins.observed), axis=0) / np.diff(free.value, axis=0)
    linear = np.abs(log_slopes[0] / log_slopes[1] - 1) < np.where(pins.coarse, SAME_COARSE_SLOPE, SAME_VALUE)
    kind = pinned_kinds(fixed=pins.fixed, discrete=pins.discrete, logged=linear.any(axis=0))
    log_slope = _at_first(linear, log_slopes[0])
    return replace(
        pins,
        kind=kind,
        by_logit=in_unit_range & pins.searched_finely & ~straight & ~linear.any(axis=0),
        tilts=pins.searched_finely & (_tilt(slopes) | _tilt(log_slopes)),
        slope=np.where(kind == ReadingKind.MOVING_LOG, log_slope, pins.slope),
        tolerance=np.where(pins.fixed, SAME_VALUE * np.abs(pins.observed), pins.tolerance),
    )


def judge_pins(pins: Readings, experiment: Experiment, *, at_the_prior: bool) -> Readings:
    """The same readings. Those that passed have the roots that were found, and the others lose their draws."""
    replaced = _replaced_by_the_data(pins, experiment)
    experiment = replace(experiment, roots=replace(experiment.roots, found=experiment.roots.found & ~replaced))
    fails_near, atom_near = _test_near(pins, experiment)
    fails_free, atom_free = _test_far(pins, experiment, experiment.free)
    fails_far, atom_far = _test_far(pins, experiment, experiment.far)
    stepped = (experiment.free.statistic % 1 == 0).all(axis=ALL_PROBES) | pins.discrete
    fails = fails_near | fails_free | fails_far | _too_coarse(pins, experiment.roots)
    if at_the_prior:
        fails |= _ignores_its_draw(pins, experiment, stepped)

    passed = _with_roots(pins, experiment, at_the_prior=at_the_prior)
    replaceable = replaced.any(axis=0) | pins.replaceable
    passed.kind[replaceable & passed.fixed] = ReadingKind.REPLACEABLE_COUNT
    fails |= replaceable & ~passed.fixed
    kind_if_failed = np.select(
        [atom_near | atom_free | atom_far | replaceable, stepped, fails_near],
        [ReadingKind.ATOM, ReadingKind.OTHER, ReadingKind.SMOOTH],
        ReadingKind.FOLDED,
    )
    return replace(
        passed,
        kind=np.where(fails, kind_if_failed, passed.kind).astype(np.int8),
        draw=np.where(fails, NO_DRAW, pins.draw),
        tolerance=np.where(fails, READING_ROUNDING * np.abs(pins.observed), passed.tolerance),
    )


def judge_unpinned(readings: Readings, here: Outcomes, *, reseeded: Outcomes, nudged: Outcomes) -> Readings:
    """From the traces at each point: as they are, with other plain draws, and with all scores nudged."""
    values = here.statistics
    moved = np.abs(nudged.statistics - values) > READING_ROUNDING * NUDGE * np.abs(values)
    moves = moved.sum(axis=0) >= min(2, len(values))  # Among many rounded readings, one crosses a step by chance.
    fractional = (values % 1 > 0).any(axis=0)
    hidden_noise = (np.abs(reseeded.statistics - values) > 0).any(axis=0)
    law_moves = (np.abs(reseeded.log_density - here.log_density) > 0).any(axis=0)
    hidden_noise[readings.pinned] |= law_moves[readings.draw[readings.pinned]]
    smooth = (readings.kind == ReadingKind.OTHER) & moves & fractional
    return replace(
        readings,
        kind=np.where(smooth, np.int8(ReadingKind.SMOOTH), readings.kind),
        hidden_noise=hidden_noise,
    )


def _tilt(slopes: Array) -> Array:
    """From two secants at each point: the pins that are straight at several, and never with the same slope."""
    straight = np.abs(slopes[0] / slopes[1] - 1) < SAME_VALUE
    ranked = np.sort(np.where(straight, slopes[0], np.nan), axis=0)
    repeated = np.abs(ranked[1:] / ranked[:-1] - 1) < GAP_REDUCTION
    return np.asarray((straight.sum(axis=0) > 1) & ~repeated.any(axis=0))


def _test_near(pins: Readings, experiment: Experiment) -> tuple[Array, Array]:
    """Each statistic must follow its own draw, on both sides of the root, whatever the other draws do."""
    offset = experiment.near.value - experiment.roots.value
    gap = pins.gaps(experiment.near.statistic)
    return _tally(gap, asked=experiment.sound & (offset != 0), passed=experiment.follows_near(pins))


def _test_far(pins: Readings, experiment: Experiment, responses: Responses) -> tuple[Array, Array]:
    """Each statistic must be on the same side of the data as its draw is of the root."""
    offset = responses.value - experiment.roots.value
    gap = responses.statistic - pins.observed
    rising = np.sign(experiment.roots.slope * pins.gap_unit)
    asked = experiment.sound & (np.abs(offset) >= experiment.step)
    return _tally(gap, asked=asked, passed=np.sign(gap) == np.sign(offset) * rising)


def _tally(gap: Array, *, asked: Array, passed: Array) -> tuple[Array, Array]:
    """The pins that failed a probe; and those that equalled the data away from their root."""
    failed = asked & np.isfinite(gap) & ~passed
    on_the_data = asked & (gap == 0)
    return np.asarray(failed.any(axis=ALL_PROBES)), on_the_data.any(axis=ALL_PROBES)


def _replaced_by_the_data(pins: Readings, experiment: Experiment) -> Array:
    """`(points, pins)`: counts that equal the data at every value of their draw, as when a failed plate reads 0."""
    probes = [*experiment.free.statistic, *experiment.near.statistic, *experiment.far.statistic]
    differs = np.any([np.abs(statistics - pins.observed) > pins.tolerance for statistics in probes], axis=0)
    return pins.discrete & ~differs & np.isfinite(experiment.near.statistic).any(axis=0)


def _too_coarse(pins: Readings, roots: PinRoots) -> Array:
    grain = pins.grain(roots.value, roots.slope)
    return np.asarray((grain > MOST_GRAIN * np.abs(roots.slope) * pins.spread).all(axis=0))


def _ignores_its_draw(pins: Readings, experiment: Experiment, stepped: Array) -> Array:
    free = experiment.free
    unmoved = (np.ptp(free.statistic, axis=0) == 0) & (np.ptp(free.value, axis=0) > 0)
    rounded = stepped & ~pins.discrete
    return ~experiment.roots.found.any(axis=0) & (unmoved.all(axis=0) | rounded)


def _with_roots(pins: Readings, experiment: Experiment, *, at_the_prior: bool) -> Readings:
    """Each pin takes its first sound root, and is fixed if the others are the same."""
    roots = experiment.roots
    sound = experiment.sound
    seen = sound.any(axis=0)
    root = np.where(seen, _at_first(sound, roots.value), pins.root)
    slope = np.where(seen, _at_first(sound, roots.slope), pins.slope)
    step = np.where(seen, _at_first(sound, experiment.step), pins.step)

    same_root = np.abs(roots.value - root) <= AGREEING_SLOPES * step
    same_slope = np.abs(roots.slope / slope - 1) <= SAME_SLOPE
    steady = ((same_root & same_slope) | ~sound).all(axis=0)
    # Points near the posterior lie too close together to show that a root never moves.
    shown = at_the_prior & (sound.sum(axis=0) > 1)
    fixed = steady & (pins.fixed | shown)

    plain_slope = slope * pins.gap_unit
    tolerance = np.where(pins.discrete, SAME_VALUE, AGREEING_SLOPES) * np.abs(plain_slope * step)
    return replace(
        pins,
        kind=pinned_kinds(fixed=fixed, discrete=pins.discrete, logged=pins.logged),
        root=root,
        slope=np.where(fixed, plain_slope, slope),
        step=step,
        tolerance=np.maximum(tolerance, LEAST_TOLERANCE_ULPS * np.spacing(np.abs(pins.observed))),
    )


def _at_first(chosen: Array, values: Array) -> Array:
    """In each column, the value of the first row that is chosen."""
    return values[chosen.argmax(axis=0), np.arange(values.shape[1])]
