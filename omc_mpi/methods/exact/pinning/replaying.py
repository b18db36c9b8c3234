"""Simulating the same points again and again, each time with other pins."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from omc_mpi.methods.exact.pinning.inverting import HASTY_ITERATIONS, Inversion, KnownRoots, Starts, invert
from omc_mpi.methods.exact.pinning.ordered.chain import invert_in_order
from omc_mpi.methods.exact.pinning.program import Branch, Program
from omc_mpi.methods.exact.pinning.readings import Readings
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.tracing.trace import Controls, Mode, Traces

NO_BRANCH = -1


@dataclass(frozen=True)
class Replayer:
    evaluator: Evaluator
    rows: Array  # The evaluator's row for each point.
    theta: Array
    controls: Controls  # With nothing pinned.
    starts: Starts | None = None  # Of the searches on the only branch, if they are better than its readings' own.

    def of(self, points: Array) -> "Replayer":
        starts = None if self.starts is None else self.starts[points]
        return Replayer(self.evaluator, self.rows[points], self.theta[points], self.controls[points], starts)

    def unpinned(self, points: Array) -> Traces:
        return self.under(points, self.controls[points])

    def pinned(self, points: Array, draws: Array, values: Array) -> Traces:
        """The `draws` may have a row for each point."""
        return self.under(points, with_draws(self.controls[points], draws, values, Mode.PINNED))

    def under(self, points: Array, controls: Controls) -> Traces:
        return self.evaluator.traces(self.rows[points], self.theta[points], controls)


@dataclass(frozen=True)
class OnBranch:
    """The points that took one branch."""

    points: Array
    readings: Readings
    roots: Inversion
    stood_in: Array  # (points, pins): whether the reading follows its stand-in, which was then pinned.

    @property
    def pins(self) -> Readings:
        return self.readings.pins

    @property
    def draws(self) -> Array:
        """`(points, pins)`: the columns that were pinned."""
        return np.where(self.stood_in, self.pins.stand_in, self.pins.draw)

    def at_pins(self, details: Array) -> Array:
        """From a column of these points' traces."""
        return np.take_along_axis(details, self.draws, axis=1)


@dataclass(frozen=True)
class Pinned:
    branches: list[OnBranch]
    branch: Array  # For each point, like the next two.
    strayed: Array  # Whether it ran to its end, but on no known branch.
    failed: Array


def pin(
    program: Program,
    replayer: Replayer,
    *,
    limit: float,
    iterations: int | None = None,
    known: KnownRoots | None = None,
) -> Pinned:
    """Try the pins of one branch after another on each point, until its simulation takes that branch.

    `known` roots are those of the first branch.
    """
    count = len(replayer.rows)
    pinned = Pinned([], np.full(count, NO_BRANCH), strayed=np.zeros(count, bool), failed=np.zeros(count, bool))
    # A pair would be wasted on the wrong branch, beside a known root, or in a search that is to be cut short.
    is_whole = iterations is None or iterations >= HASTY_ITERATIONS
    starts_blind = len(program.branches) == 1 and replayer.starts is None and known is None and is_whole
    for number, branch in enumerate(program.branches):
        left = np.flatnonzero(pinned.branch == NO_BRANCH)
        if not len(left):
            break
        pins = branch.readings.pins
        own = replayer.of(left)
        stood_in = _stood_in(pins, own)
        trace = partial(_trace_on_branch, program, branch, own, np.where(stood_in, pins.stand_in, pins.draw))
        if pins.in_order:
            roots = invert_in_order(pins, trace, count=len(left))
        else:
            roots = invert(
                pins,
                trace,
                count=len(left),
                limit=limit,
                iterations=iterations,
                starts=_starts(pins, own, stood_in),
                known=None if number else known,
                paired=starts_blind and pins.take_three_simulations,
            )

        elsewhere = np.isinf(roots.traces.statistics).any(axis=1)
        taken = _has_finished(roots.traces) & ~elsewhere
        # After an impossible value a simulator may do anything.
        pinned.strayed[left] |= elsewhere & (roots.traces.pinned_log_density > -np.inf)
        pinned.failed[left] = roots.traces.failed
        pinned.branch[left[taken]] = number
        pinned.strayed[left[taken]] = False
        if taken.any():
            pinned.branches.append(OnBranch(left[taken], branch.readings, roots.at(taken), stood_in[taken]))
    return pinned


def next_to(pins: Readings, values: Array) -> Array:
    """Values a step away. A count goes down if it can, since it may be the largest possible."""
    return values + np.where(pins.discrete & (values > 0), -pins.step, pins.step)


def with_draws(controls: Controls, draws: Array, numbers: Array | float, mode: Mode | Array) -> Controls:
    """The same controls, changed. The `draws` may have a row for each of them."""
    cells = np.arange(len(controls))[:, None], draws
    controls.number[cells] = numbers
    controls.mode[cells] = mode
    return controls


def _stood_in(pins: Readings, replayer: Replayer) -> Array:
    """`(points, pins)`: the readings that stay as they are when their own draws move, and their stand-ins do not."""
    points = np.arange(len(replayer.rows))
    either = pins.has_stand_in
    if not either.any():
        return np.zeros((len(points), len(pins)), bool)

    def statistics_at(values: Array) -> Array:
        all_values = np.concatenate([values, pins.stand_in_root[either]])
        return replayer.pinned(points, pins.all_draws, all_values).statistics[:, pins.statistic]

    moved = statistics_at(np.where(either, next_to(pins, pins.root), pins.root))
    if pins.fixed[either].all():
        return either & (np.abs(moved - pins.observed) <= pins.tolerance)
    return either & (moved == statistics_at(pins.root))


def _starts(pins: Readings, replayer: Replayer, stood_in: Array) -> Starts:
    own = Starts.usual(pins, count=len(stood_in)) if replayer.starts is None else replayer.starts
    return Starts(np.where(stood_in, pins.stand_in_root, own.value), np.where(stood_in, pins.stand_in_slope, own.slope))


def _trace_on_branch(
    program: Program, branch: Branch, replayer: Replayer, draws: Array, chosen: Array, values: Array
) -> Traces:
    """Simulations that go elsewhere get infinite statistics, which ends the search for their roots."""
    traces = replayer.pinned(chosen, draws[chosen], values)
    traces.statistics[_has_finished(traces) & ~program.is_on(branch, traces.counts)] = np.inf
    return traces


def _has_finished(traces: Traces) -> Array:
    return np.asarray(~np.isnan(traces.statistics).all(axis=1))
