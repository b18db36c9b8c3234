"""The contract between a method and the driver.

A method's `conduct` runs on rank 0 and reads like a serial program: it asks the driver to run one `Stage` of
independent tasks after another. The stage's `Plan` does a batch of those tasks, on any rank. Both are deterministic,
and a task's result follows from the plan, its number and what it carries, never from the rest of its batch.
That is all that MPI, restarts and budgets need: to resume, the driver calls `conduct` again and answers from
the checkpoint.
"""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from omc_mpi.inference.table import Table
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array, Fields
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.sequences import Points
from omc_mpi.results.findings import Finding
from omc_mpi.settings import Settings
from omc_mpi.simulation.checks.differences import Differences
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.tracing.tracer import Instrument

R = TypeVar("R", bound=Rows)
Choice = TypeVar("Choice")


@dataclass(frozen=True)
class Setup:
    """What every rank knows from the start. `points` has the u-vectors of at least `settings.particles` particles."""

    model: Model
    settings: Settings
    points: Points
    differences: Differences
    tracer: Instrument | None = None  # With one, simulations give records, such as traces.
    table: Table | None = None  # Simulations to learn from. Only rank 0 has them.


class Transform(ABC):
    """A change that each rank makes to its setup for one stage, such as other units. It is sent, but never saved."""

    @abstractmethod
    def apply(self, setup: Setup) -> Setup: ...


class Plan(ABC, Generic[R]):
    """What a stage's tasks share and do. It is saved, so it is a dataclass of arrays, JSON values and dataclasses."""

    gives: ClassVar[Any]  # The type of the rows, for reading them back.
    simulates: ClassVar[bool] = True  # If not, it runs even on an empty budget.

    @abstractmethod
    def advance(self, setup: Setup, evaluator: Evaluator, carried: Any) -> R:
        """One row for each of `evaluator.tasks`. What a task spends is added to its `simulations`, if it has them."""


class Shared(Rows):
    """What every task of a `Computation` carries, whole. It is sent to each rank that has one, but never saved."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def columns(self) -> Fields:
        return {}

    def __getitem__(self, rows: Any) -> Self:
        return self


class Computation(Plan[R]):
    """Tasks that simulate nothing, and take up to some seconds each. They run singly, and a stop may break one off."""

    simulates = False

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Shared) -> R:
        (task,) = evaluator.tasks.tolist()
        with threadpool_limits(1):  # The number of threads would show in the last bit.
            return self.compute(setup, task, carried.value).map(lambda values: np.asarray(values)[None])

    @abstractmethod
    def compute(self, setup: Setup, task: int, shared: Any) -> R:
        """The task's row, without the axis of rows."""


@dataclass(frozen=True)
class Stage(Generic[R]):
    name: str  # Unique in the run, and part of file names.
    plan: Plan[R]
    size: int  # The tasks are numbered from 0. Any first few of a round must be a fair sample.
    carried: Rows | None = None  # One row per task, handed to `advance`.
    _: KW_ONLY
    epsilon: float | None = None  # Makes the stage a round, whose rows are `Particles` at this tolerance.
    draft: bool = False  # A round that is shown only if the run stops before a better one, and may have no weight.
    evidence: bool = False  # Whether the mean weight of a u-vector is the evidence.
    typical_cost: int = 30  # A first guess at a task's simulations, for sharing out a budget.
    effort: Array | None = None  # Each task's expected cost, in any unit, for sharing out the work.
    transform: Transform | None = None
    head_start: int = 0  # So many first tasks go on from a pilot, where they cost `typical_cost`. Now they cost less.


@dataclass(frozen=True)
class StageResult(Generic[R]):
    plan: Any  # The plan that was used. When a run is resumed or extended it is the saved one.
    rows: R
    simulations: Array  # Of each task, with any that it carried.

    @property
    def spent(self) -> int:
        return int(self.simulations.sum())


class Driver(Protocol):
    @property
    def remaining(self) -> int | None:
        """What is left of the budget."""

    def run(self, stage: Stage[R]) -> StageResult[R]:
        """Finish every task. It does not return if the run is stopped or its budget ends."""

    def remember(self, name: str, choice: Choice) -> Choice:
        """The choice first made under this name, so that it outlasts an extension of the run."""

    def begun(self, name: str, *, epsilon: float | None = None) -> int:
        """The size that a stage, or a round at this ε, must have to keep all the work that is saved for it."""

    def pass_over(self, prefix: str) -> None:
        """Count as spent the saved stages with such names that this run will not come to."""

    def turn_to(self, method: str) -> None:
        """From here on the run is this method's, and what another has given so far is dropped."""

    def report(self, finding: Finding) -> None:
        """Tell the user: in the log, and in the posterior too if it is a warning."""


@dataclass
class Method(ABC):
    setup: Setup

    revision: ClassVar[int] = 1
    """Raise it whenever the method's results change. tests/releases/test_revisions.py says when they have."""

    @staticmethod  # noqa: B027
    def check(model: Model, settings: Settings) -> None:
        """Raise `InputError` if the method cannot apply. Called before any simulation."""

    @abstractmethod
    def conduct(self, driver: Driver) -> None:
        """Run stages. The last round is the posterior."""
