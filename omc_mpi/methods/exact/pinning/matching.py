"""The task that probes a simulator, and finds the kind of each reading."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Driver, Plan, Setup, Stage
from omc_mpi.inference.transforms import Traced
from omc_mpi.methods.exact.pinning import kinds
from omc_mpi.methods.exact.pinning.decoding import are_switches, guess_draws
from omc_mpi.methods.exact.pinning.experiment import free_responses, in_lots, run_experiment
from omc_mpi.methods.exact.pinning.inverting import pin_limit
from omc_mpi.methods.exact.pinning.ordered.fitting import find_order, tested_in_order
from omc_mpi.methods.exact.pinning.probing import Prober, Probes
from omc_mpi.methods.exact.pinning.readings import NO_DRAW, ReadingKind, Readings
from omc_mpi.methods.exact.pinning.unmasking import unmasking_probes
from omc_mpi.methods.exact.scores import theta_at
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.tracing.tape import DetailedTape
from omc_mpi.simulation.tracing.trace import Controls, Layout, Traces

MATCHING_COST = 100
MOST_EXPERIMENTS = 4  # Draws that one sets free may move the statistics that passed it.


@dataclass(frozen=True)
class Matching(Plan[Readings]):
    """One task, whose one row holds all the readings."""

    label: str
    probes: Probes
    earlier: Readings | None = None  # To be tested again, at points that matter more.
    unmasks: bool = True  # Whether it may move switches to the end at which most readings follow one line's draws.
    gives = Readings

    @np.errstate(all="ignore")
    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> Readings:
        model = setup.model

        def trace(theta_scores: Array, controls: Controls) -> Traces:
            return evaluator.traces(np.zeros(len(controls), int), theta_at(model.prior, theta_scores), controls)

        stream = Stream(setup.settings.seed, self.label)
        prober = Prober(trace, self.probes, model.observed, stream, parameters=model.prior.dim)
        readings = find_kinds(prober, model.observed, self.earlier, limit=pin_limit(model))
        unmasked = unmasking_probes(prober, readings) if self.earlier is None and self.unmasks else None
        if unmasked is not None:
            prober = Prober(trace, unmasked, model.observed, stream, parameters=model.prior.dim)
            again = find_kinds(prober, model.observed, None, limit=pin_limit(model))
            readings = max(again, readings, key=lambda each: (each.pinned.sum(), each.fixed.sum()))
        return (_without_chance_pins(prober, readings) if self.earlier is None else readings)[None]


def match(
    driver: Driver, name: str, layout: Layout, probes: Probes, earlier: Readings | None = None, *, unmasks: bool = True
) -> Readings:
    plan = Matching(name, probes, earlier, unmasks)
    stage = Stage(name, plan, size=1, typical_cost=MATCHING_COST, transform=Traced(layout, DetailedTape))
    return driver.run(stage).rows[0]


def find_kinds(prober: Prober, observed: Array, earlier: Readings | None, *, limit: float) -> Readings:
    """Guess each reading's draw, unless that was done `earlier`; test the guesses; and look at the rest."""
    if not len(prober.points):
        return Readings.unknown(observed) if earlier is None else earlier
    if earlier is not None and earlier.in_order:
        return tested_in_order(prober, earlier) or earlier.out_of_order()
    readings, may_be_in_order = guess_draws(prober, observed) if earlier is None else (earlier.map(np.copy), False)
    if earlier is not None:
        prober.keep_only_spreads()
    if may_be_in_order and np.isinf(limit):
        ordered = find_order(prober, observed)
        ordered = ordered and _judge_the_rest(prober, ordered)
        if ordered and not ordered.solved.any():
            return ordered
    for _ in range(MOST_EXPERIMENTS):
        if not readings.pinned.any():
            break
        tested = readings.pinned
        _test_pins(prober, readings, limit=limit, at_the_prior=earlier is None)
        if readings.pinned[tested].all():
            break
    return _judge_the_rest(prober, readings)


def _without_chance_pins(prober: Prober, readings: Readings) -> Readings:
    """Of many readings of 0 or 1 under hidden switches, a few equal their switch at every probe."""
    if not len(prober.points) or readings.in_order:
        return readings
    base = prober.base[0]
    readings = readings.map(np.copy)
    for site in np.unique(base.site[readings.draw[readings.pinned]]):
        draws = np.flatnonzero(base.site == site)
        own = np.isin(readings.draw, draws)
        if are_switches(base, draws) and 0 < len(draws) - own.sum() < np.count_nonzero(~readings.pinned):
            readings.kind[own] = ReadingKind.OTHER
            readings.draw[own] = NO_DRAW
    return readings


def _judge_the_rest(prober: Prober, readings: Readings) -> Readings:
    here, reseeded, nudged = _disturbed(prober, readings[readings.fixed])
    return kinds.judge_unpinned(readings, here, reseeded=reseeded, nudged=nudged)


def _disturbed(prober: Prober, fixed: Readings) -> list[kinds.Outcomes]:
    """Each point as it is, reseeded, and nudged. They are asked for at once, so that idle ranks can help."""
    count = len(prober.points)
    points = np.tile(prober.points, 3)
    reseed = np.repeat([False, True, False], count)
    nudge = np.repeat([0.0, 0.0, kinds.NUDGE], count)

    def outcomes_at(lap: Array) -> kinds.Outcomes:
        traces = prober.trace(points[lap], fixed.draw, fixed.root, reseed=reseed[lap], nudge=nudge[lap])
        return kinds.Outcomes.of(traces).map(np.copy)

    outcomes = kinds.Outcomes.join([outcomes_at(lap) for lap in prober.in_laps(len(points))])
    return [outcomes[first : first + count] for first in range(0, len(points), count)]


def _test_pins(prober: Prober, readings: Readings, *, limit: float, at_the_prior: bool) -> None:
    """The verdicts are written into the `readings`."""
    pins = readings.pins
    pins.spread = np.median(prober.base.spread[:, pins.draw], axis=0)
    free = free_responses(prober, pins)
    if at_the_prior:
        in_unit_range = ((prober.base.low == 0) & (prober.base.high == 1)).all(axis=0)
        pins = kinds.with_search_scales(pins, free, in_unit_range=in_unit_range[pins.draw])
    experiment = run_experiment(prober, pins, free, limit=limit)
    for lot in in_lots(pins):
        judged = kinds.judge_pins(pins[lot], experiment.of_pins(lot), at_the_prior=at_the_prior)
        readings[judged.statistic] = judged
