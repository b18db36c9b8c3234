"""The simulations that test whether pinning each statistic's draw is right. `kinds` reads their results.

It is right if, whatever else was drawn, the statistic equals the data at one value of its draw and at no other.
Clipping, rounding, folding and sorting all break that, and each shows in a probe near that value or far from it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.methods.exact.pinning.inverting import invert
from omc_mpi.methods.exact.pinning.probing import AGREEING_SLOPES, SAME_VALUE, Prober
from omc_mpi.methods.exact.pinning.readings import READING_ROUNDING, Readings
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.simulation.tracing.trace import Mode, Traces

NEAR_STEP = 1e-3  # In spreads of a draw.
NEAR_PROBES = 2
NEARER = 1e-3  # The factor on a step that has met a corner.
FAR_FACTORS = np.array([1.0, 2.5, -2.5])[:, None, None]  # On random scores.
PINS_IN_A_LOT = 8192


@dataclass
class Responses(Rows):
    """Both are `(probes, points, pins)`."""

    value: Array  # Of each pin's draw.
    statistic: Array  # NaN where that value is outside the draw's support, or was never drawn.


@dataclass
class PinRoots(Rows):
    """As in an `Inversion`, whose traces are too large to keep."""

    value: Array
    slope: Array
    found: Array
    beyond: Array


@dataclass(frozen=True)
class Experiment:
    free: Responses  # With the draws where their own laws put them.
    roots: PinRoots  # Its arrays are `(points, pins)`, like `step`.
    step: Array
    near: Responses  # About a step to either side of the roots.
    far: Responses  # Some spreads away.

    @property
    def sound(self) -> Array:
        """The roots that were found, and simulated."""
        return self.roots.found & ~self.roots.beyond

    def of_pins(self, chosen: slice) -> "Experiment":
        def cut(values: Array) -> Array:
            return values[..., chosen]

        return Experiment(
            self.free.map(cut), self.roots.map(cut), cut(self.step), self.near.map(cut), self.far.map(cut)
        )

    def follows_near(self, pins: Readings) -> Array:
        """For each of the near responses, whether it has the slope of its root."""
        ratio = pins.gaps(self.near.statistic) / (self.near.value - self.roots.value) / self.roots.slope
        return np.where(pins.discrete, ratio > 0, np.abs(ratio - 1) < AGREEING_SLOPES)


def in_lots(pins: Readings) -> list[slice]:
    """Judging takes several times the memory of the responses, and each pin is judged by itself."""
    return [slice(first, first + PINS_IN_A_LOT) for first in range(0, len(pins), PINS_IN_A_LOT)]


def free_responses(prober: Prober, pins: Readings) -> Responses:
    return _respond(prober, pins, FAR_FACTORS * _far_scores(prober, pins), Mode.SCORE)


def run_experiment(prober: Prober, pins: Readings, free: Responses, *, limit: float) -> Experiment:
    """`limit` is the largest value that a draw can be pinned to."""

    def roots_at(lap: Array) -> PinRoots:
        def trace(points: Array, values: Array) -> Traces:
            return prober.trace(lap[points], pins.draw, values)

        return PinRoots.of(vars(invert(pins, trace, count=len(lap), limit=limit, paired=pins.take_three_simulations)))

    roots = PinRoots.join([roots_at(lap) for lap in prober.in_laps(len(prober.points))])
    roots.beyond |= pins.by_logit & (1 - roots.value < SAME_VALUE)  # Too few digits are left for a test.

    step, values = _values_around(prober, pins, roots, limit=limit)
    around = _respond(prober, pins, values, Mode.PINNED)  # All at once, so that idle ranks can help.
    experiment = Experiment(free, roots, step, near=around[:NEAR_PROBES], far=around[NEAR_PROBES:])
    return _nearer_at_corners(prober, pins, experiment)


def _values_around(prober: Prober, pins: Readings, roots: PinRoots, *, limit: float) -> tuple[Array, Array]:
    """The near step; and the values for the near probes, and then the far ones."""
    spread = prober.base.spread[:, pins.draw]
    step = np.maximum(_near_step(pins, roots.value, spread), pins.least_step(roots.value, roots.slope))
    values = np.empty((NEAR_PROBES + len(FAR_FACTORS), *step.shape))
    for probe, offsets in enumerate(_offsets(prober, pins, step=step, spread=spread)):
        values[probe] = _pinnable(pins, roots.value, offsets, limit=limit)
    return step, values


def _nearer_at_corners(prober: Prober, pins: Readings, experiment: Experiment) -> Experiment:
    """Among hundreds of readings, one lies within a step of a clip, and so follows its draw on one side alone."""
    roots = experiment.roots
    cornered = np.concatenate([_cornered(pins[lot], experiment.of_pins(lot)) for lot in in_lots(pins)])
    if not cornered.any():
        return experiment
    factor = np.where(cornered, NEARER, 1.0)
    values = np.where(cornered, roots.value + factor * (experiment.near.value - roots.value), experiment.near.value)
    return replace(experiment, step=factor * experiment.step, near=_respond(prober, pins, values, Mode.PINNED))


def _cornered(pins: Readings, experiment: Experiment) -> Array:
    moves = (np.abs(pins.gaps(experiment.near.statistic)) > 0).all(axis=0)
    one_sided = experiment.follows_near(pins).sum(axis=0) == 1
    return (experiment.sound & moves & one_sided).any(axis=0) & ~(pins.discrete | pins.coarse)


def _offsets(prober: Prober, pins: Readings, *, step: Array, spread: Array) -> Iterator[Array]:
    """From the roots: the near ones, and then the far ones."""
    centred = prober.stream.uniform(prober.points, len(pins), draw=3) - 0.5
    near = step * np.where(pins.discrete, np.sign(centred), centred + np.copysign(0.5, centred))
    yield near
    yield -near
    scores = np.roll(_far_scores(prober, pins), 1, axis=0)
    for factor in FAR_FACTORS:
        yield factor * spread * scores


def _pinnable(pins: Readings, roots: Array, offsets: Array, *, limit: float) -> Array:
    values = np.clip(roots + offsets, -limit, limit)
    # A negative count could make later draws impossible, and so spoil the whole probe.
    counts = np.where(roots >= 0, np.abs(np.rint(values)), np.rint(values))
    return np.where(pins.discrete, counts, values)


def _far_scores(prober: Prober, pins: Readings) -> Array:
    return prober.stream.normal(prober.points, len(pins), draw=2)


def _near_step(pins: Readings, roots: Array, spread: Array) -> Array:
    """Short beside the spread, and beside the root, so that it crosses no bound at 0; nor one at 1."""
    size = np.where(pins.by_logit, np.minimum(roots, 1 - roots), np.abs(roots))
    step = NEAR_STEP * np.minimum(spread, np.where(size != 0, size, np.inf))
    return np.where(pins.discrete, 1.0, np.maximum(step, READING_ROUNDING * size))


def _respond(prober: Prober, pins: Readings, numbers: Array, mode: Mode) -> Responses:
    """It writes over the `numbers`, which may be many."""
    points = np.tile(prober.points, len(numbers))
    rows = numbers.reshape(len(points), -1)
    responses = Responses(value=rows, statistic=np.empty(rows.shape))
    for lap in prober.in_laps(len(points)):
        responses[lap] = _responses_in(prober.trace(points[lap], pins.draw, rows[lap], mode=mode), pins)
    return responses.map(lambda column: column.reshape(numbers.shape))


def _responses_in(traces: Traces, pins: Readings) -> Responses:
    possible = (traces.low <= traces.value) & (traces.value <= traces.high) & (traces.site > 0)
    statistics = np.where(possible[:, pins.draw], traces.statistics[:, pins.statistic], np.nan)
    return Responses(traces.value[:, pins.draw], statistics)
