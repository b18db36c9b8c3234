"""Simulating the same points again and again, each time with other pins."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from omc_mpi.methods.exact.pinning.inverting import Inversion, KnownRoots, Starts, invert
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
        controls = self.controls[points]
        controls.set(draws, values, Mode.PINNED)
        return self.under(points, controls)

    def under(self, points: Array, controls: Controls) -> Traces:
        return self.evaluator.traces(self.rows[points], self.theta[points], controls)


@dataclass(frozen=True)
class OnBranch:
    """The points that took one branch."""

    points: Array
    readings: Readings
    roots: Inversion

    @property
    def pins(self) -> Readings:
        return self.readings[self.readings.pinned]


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
    for number, branch in enumerate(program.branches):
        left = np.flatnonzero(pinned.branch == NO_BRANCH)
        if not len(left):
            break
        pins = branch.readings[branch.readings.pinned]
        trace = partial(_trace_on_branch, program, branch, replayer, left)
        if pins.in_order:
            roots = invert_in_order(pins, trace, count=len(left))
        else:
            roots = invert(
                pins,
                trace,
                count=len(left),
                limit=limit,
                iterations=iterations,
                starts=replayer.starts,
                known=None if number else known,
            )

        elsewhere = np.isinf(roots.traces.statistics).any(axis=1)
        taken = _has_finished(roots.traces) & ~elsewhere
        # After an impossible value a simulator may do anything.
        pinned.strayed[left] |= elsewhere & (roots.traces.pinned_log_density > -np.inf)
        pinned.failed[left] = roots.traces.failed
        pinned.branch[left[taken]] = number
        pinned.strayed[left[taken]] = False
        if taken.any():
            pinned.branches.append(OnBranch(left[taken], branch.readings, roots.at(taken)))
    return pinned


def next_to(pins: Readings, values: Array) -> Array:
    """Values a step away. A count goes down if it can, since it may be the largest possible."""
    return values + np.where(pins.discrete & (values > 0), -pins.step, pins.step)


def _trace_on_branch(
    program: Program, branch: Branch, replayer: Replayer, points: Array, chosen: Array, values: Array
) -> Traces:
    """Simulations that go elsewhere get infinite statistics, which ends the search for their roots."""
    traces = replayer.pinned(points[chosen], branch.readings.draw[branch.readings.pinned], values)
    traces.statistics[_has_finished(traces) & ~program.is_on(branch, traces.counts)] = np.inf
    return traces


def _has_finished(traces: Traces) -> Array:
    return np.asarray(~np.isnan(traces.statistics).all(axis=1))
