"""Counting the draws of an `rng` simulator, and supplying them from a u-vector."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from omc_mpi.inference.stages import Driver, Plan, Setup, Stage, Transform
from omc_mpi.inference.transforms import Traced, transformed
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.sequences import LEAST_POINTS, MAX_DIMENSIONS, Points, make_points
from omc_mpi.numerics.streams import Stream
from omc_mpi.results import findings
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.tracing.laws import LAW_NAMES
from omc_mpi.simulation.tracing.tape import Tape
from omc_mpi.simulation.tracing.trace import Controls, Layout, Mode, Traces
from omc_mpi.simulation.tracing.tracer import with_tape

COUNTED_SIMULATIONS = 4
COUNTING_ATTEMPTS = 16  # For each, until the simulator works.
# Beyond these, Sobol points gain nothing that pays for making the draws in Python.
MOST_CALLS = 200
MOST_STEERED = 1000
NO_DRAWS = Layout({})


@dataclass(frozen=True)
class PlainTraces(Plan[Traces]):
    """Simulations at draws from the prior, with every draw left to NumPy."""

    gives = Traces

    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> Traces:
        prior = setup.model.prior
        stream = Stream(setup.settings.seed, "census")  # Another name would give saved runs other random numbers.

        def simulate(rows: Array, attempt: int) -> Traces:
            uniform = stream.uniform(evaluator.tasks[rows], prior.dim + 1, draw=attempt)
            return evaluator.traces(rows, prior.draw(uniform[:, 1:]), Controls.plain(NO_DRAWS, seed=uniform[:, 0]))

        traces = simulate(np.arange(len(evaluator.tasks)), attempt=0)
        for attempt in range(1, COUNTING_ATTEMPTS):
            failed = np.flatnonzero(traces.failed)
            if not len(failed):
                break
            traces[failed] = simulate(failed, attempt)
        return traces


@dataclass
class DrawCount:
    """The draws that the simulator makes. They are counted when first asked for, so methods can share one count."""

    setup: Setup
    driver: Driver

    @cached_property
    def layout(self) -> Layout:
        if self.setup.model.u_dim:
            return Layout.of_u(self.setup.model.u_dim)
        return Layout.common_to(self._traces)

    @property
    def counts(self) -> Array:
        """`(n, laws)`: the draws that some simulations made from each of `LAW_NAMES`."""
        if self.setup.model.u_dim:
            return np.array([[self.layout.counts.get(law, 0) for law in LAW_NAMES]])
        return self._traces.counts

    @property
    def distinct_counts(self) -> Array:
        return distinct(self.counts)

    @property
    def hands_out_a_seed(self) -> bool:
        return not self.setup.model.u_dim and bool(np.any(self._traces.seeded))

    @property
    def most_calls(self) -> int:
        return int(self._traces.calls.max(initial=0))

    @cached_property
    def _traces(self) -> Traces:
        stage = Stage("counting", PlainTraces(), COUNTED_SIMULATIONS, typical_cost=1, transform=Traced(NO_DRAWS))
        traces = self.driver.run(stage).rows
        return traces[~traces.failed]


@dataclass(frozen=True)
class Steered(Transform):
    """An `rng` model as one of u: an entry for each draw of the layout, and a last one that seeds any others."""

    layout: Layout
    points: Points

    def apply(self, setup: Setup) -> Setup:
        model = setup.model._flattened()
        model.u_dim = len(self.layout) + 1
        model.simulate = self._taking_u(model.simulate)
        if callable(model.jacobian):
            model.jacobian = self._taking_u(model.jacobian)
        return replace(setup, model=model, points=self.points)

    def _taking_u(self, call: Callable[..., Any]) -> Callable[[Array, Array], Array]:
        simulate = with_tape(call)
        modes = np.full(len(self.layout), Mode.SCORE, np.int8)

        def steered(theta: Array, u: Array) -> Array:
            return simulate(theta, u[-1:], Tape(self.layout, special.ndtri(u[:-1]), modes))

        return steered


def distinct(counts: Array) -> Array:
    """For each law, how many different numbers of draws were made from it."""
    return np.array([len(np.unique(own)) for own in counts.T])


def steer(setup: Setup, driver: Driver, draws: DrawCount) -> tuple[Setup, Driver]:
    """Give an `rng` model u-vectors, where that pays."""
    if setup.model.u_dim:
        return setup, driver
    layout = draws.layout.without_slow_laws()
    pays = 0 < len(layout) <= MOST_STEERED and draws.most_calls <= MOST_CALLS
    if not driver.remember("steered", pays):
        return setup, driver
    settings = setup.settings
    fits_sequence = len(layout) < MAX_DIMENSIONS.get(settings.sequence, np.inf)
    sequence = settings.sequence if fits_sequence else "sobol"
    points = make_points(sequence, len(layout) + 1, settings.seed, max(settings.particles, LEAST_POINTS))
    driver.report(findings.STEERED(draws=len(layout)))
    return transformed(setup, driver, Steered(layout, points))
