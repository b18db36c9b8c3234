"""Running stages on another view of the model, such as one in which an `rng` simulator takes a u-vector."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from omc_mpi.inference.stages import Choice, Driver, Plan, R, Setup, Stage, StageResult, View
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.sequences import LEAST_POINTS, MAX_DIMENSIONS, Points, make_points
from omc_mpi.numerics.streams import Stream
from omc_mpi.results import findings
from omc_mpi.simulation.calling.generator import with_generator
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.tracing.generator import TracedGenerator
from omc_mpi.simulation.tracing.laws import LAWS, NAMES
from omc_mpi.simulation.tracing.tape import CountingTape, Mode, Tape

CENSUS_SIZE = 4
MOST_CALLS, MOST_DRAWS = 200, 1000
"""Beyond these, Sobol points gain nothing that pays for making the draws in Python."""


def traced(call: Callable[..., Any]) -> Callable[[Array, Array, Tape], Array]:
    """From a function of (θ, rng) to one of (θ, seed, tape). The seed is one number, for the draws that are plain."""
    tapes: list[Tape] = []

    def with_tape(theta: Array, generator: TracedGenerator) -> Any:
        generator.tape = tapes.pop()
        return call(theta, generator)

    seeded = with_generator(with_tape, TracedGenerator)

    def simulate(theta: Array, seed: Array, tape: Tape) -> Array:
        tapes.append(tape)
        return seeded(theta, seed)

    return simulate


def remade(model: Model, simulate: Callable[..., Any], u_dim: int, outputs: int, vectorized: bool = False) -> Model:
    """The model's prior, with a function whose outputs are not its statistics."""
    model = model._flattened()
    model.simulate, model.u_dim, model.vectorized, model.jacobian = simulate, u_dim, vectorized, None
    model.observed, model.scale, model.statistic_names = np.zeros(outputs), np.ones(outputs), None
    return model


@dataclass(frozen=True)
class Nested(View):
    first: View
    second: View

    def of(self, setup: Setup) -> Setup:
        return self.second.of(self.first.of(setup))


@dataclass(frozen=True)
class Through:
    """A driver whose stages all see one view."""

    driver: Driver
    view: View

    @property
    def remaining(self) -> int | None:
        return self.driver.remaining

    @property
    def first_revision(self) -> int:
        return self.driver.first_revision

    def run(self, stage: Stage[R]) -> StageResult[R]:
        return self.driver.run(replace(stage, view=Nested(self.view, stage.view) if stage.view else self.view))

    def remember(self, name: str, choice: Choice) -> Choice:
        return self.driver.remember(name, choice)

    def begun(self, name: str) -> int:
        return self.driver.begun(name)

    def turn_to(self, method: str) -> None:
        self.driver.turn_to(method)

    def report(self, finding: findings.Finding) -> None:
        self.driver.report(finding)


class ModelView(View):
    @abstractmethod
    def model(self, model: Model) -> Model: ...

    def of(self, setup: Setup) -> Setup:
        return replace(setup, model=self.model(setup.model))


class Counting(ModelView):
    """Gives the draws of each law and the calls that made them."""

    def model(self, model: Model) -> Model:
        simulate = traced(model._statistics)

        def count(theta: Array, seed: Array) -> list[float]:
            simulate(theta, seed, tape := CountingTape())
            return [*(tape.draws[name] for name in NAMES), tape.calls]

        return remade(model, count, 1, len(NAMES) + 1)


@dataclass
class Counts(Rows):
    counts: Array  # (n, laws + 1), as `Counting` gives them.


@dataclass(frozen=True)
class Census(Plan[Counts]):
    """At draws from the prior. Each task tries several, until the simulator works."""

    attempts: int = 16
    gives = Counts

    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> Counts:
        prior, counts = setup.model.prior, np.full((len(evaluator.tasks), len(NAMES) + 1), np.nan)
        for attempt in range(self.attempts):
            if len(rows := np.flatnonzero(np.isnan(counts[:, 0]))):
                uniform = Stream(setup.settings.seed, "census").uniform(evaluator.tasks[rows], prior.dim + 1, attempt)
                counts[rows] = evaluator.statistics(rows, prior.draw(uniform[:, 1:]), uniform[:, :1])
        return Counts(counts)


def take_census(driver: Driver) -> tuple[dict[str, int], int]:
    """The draws of each law that the simulator always makes as many of; and the most calls that it made."""
    counts = driver.run(Stage("census", Census(), CENSUS_SIZE, typical_cost=1, view=Counting())).rows.counts
    if not len(counts := counts[np.isfinite(counts[:, 0])]):
        return {}, 0
    steady = zip(NAMES, counts[0], (counts == counts[0]).all(axis=0), strict=False)
    return {name: int(count) for name, count, same in steady if same and count}, int(counts[:, len(NAMES)].max())


@dataclass(frozen=True)
class Steered(View):
    """An `rng` model as one of u: an entry for each draw of the layout, and a last one that seeds any others."""

    layout: dict[str, int]
    points: Points

    def of(self, setup: Setup) -> Setup:
        model, modes = setup.model._flattened(), np.full(sum(self.layout.values()), Mode.SCORE)

        def steered(call: Callable[..., Any]) -> Callable[[Array, Array], Array]:
            simulate = traced(call)
            return lambda theta, u: simulate(theta, u[-1:], Tape(self.layout, special.ndtri(u[:-1]), modes))

        model.u_dim, model.simulate = len(modes) + 1, steered(model.simulate)
        if callable(model.jacobian):
            model.jacobian = steered(model.jacobian)
        return replace(setup, model=model, points=self.points)


def steer(setup: Setup, driver: Driver, since_revision: int) -> tuple[Setup, Driver]:
    """Give an `rng` model u-vectors, where that pays. A run that began before then keeps its random numbers."""
    if setup.model.u_dim or driver.first_revision < since_revision:
        return setup, driver
    layout, calls = take_census(driver)
    layout = {name: count for name, count in layout.items() if name not in LAWS or not LAWS[name].slow}
    draws, settings = sum(layout.values()), setup.settings
    if not 0 < draws <= MOST_DRAWS or calls > MOST_CALLS:
        return setup, driver
    sequence = settings.sequence if draws < MAX_DIMENSIONS.get(settings.sequence, np.inf) else "sobol"
    view = Steered(layout, make_points(sequence, draws + 1, settings.seed, max(settings.particles, LEAST_POINTS)))
    driver.report(findings.STEERED(draws=draws))
    return view.of(setup), Through(driver, view)
