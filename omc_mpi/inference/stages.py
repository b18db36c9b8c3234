"""The contract between a method and the driver.

A method's `conduct` runs on rank 0 and reads like a serial program: it asks the driver to run one `Stage` of
independent tasks after another. Its `advance` does a batch of those tasks, on any rank. Both are deterministic,
and a task's result follows from the plan, its number and what it carries, never from the rest of its batch.
That is all that MPI, restarts and budgets need: to resume, the driver calls `conduct` again and answers from
the checkpoint.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array, Fields, Plan
from omc_mpi.numerics.sequences import Points
from omc_mpi.settings import Settings
from omc_mpi.simulation.differences import Differences
from omc_mpi.simulation.evaluator import Evaluator


@dataclass(frozen=True)
class Stage:
    name: str
    """Unique in the run, and part of file names."""
    plan: Plan
    size: int
    """The tasks are numbered from 0. Any first few of a round must be a fair sample."""
    carried: Fields | None = None
    """One row per task, handed to `advance`."""
    epsilon: float | None = None
    """Makes the stage a round, whose fields are an `Ensemble` at this tolerance."""
    draft: bool = False
    """A round that is shown only if the run stops before a better one, and may end with no weight."""
    evidence: bool = False
    """Whether the mean weight of a u-vector is the evidence."""
    typical_cost: int = 30
    """A first guess at a task's simulations, for sharing out a budget."""
    effort: Array | None = None
    """Each task's expected cost, in any unit, for sharing out the work."""


@dataclass(frozen=True)
class StageResult:
    plan: Plan
    """The plan that was used. When a run is resumed or extended it is the saved one."""
    fields: Fields
    """What `advance` returned, in task order. What each task spent is added to its `simulations`."""


class Driver(Protocol):
    @property
    def remaining(self) -> int | None:
        """What is left of the budget."""

    def run(self, stage: Stage) -> StageResult:
        """Finish every task. It does not return if the run is stopped or its budget ends."""

    def remember(self, name: str, plan: Plan) -> Plan:
        """The plan first given under this name, so that a decision outlasts an extension of the run."""

    def begun(self, name: str) -> int:
        """The size that a stage must have to keep all the work that is saved under this name."""

    def note(self, text: str) -> None:
        """Tell the user, in the log."""

    def warn(self, text: str) -> None:
        """Tell the user, in the log and the posterior's warnings."""


@dataclass(frozen=True)
class Setup:
    """What every rank knows from the start."""

    model: Model
    settings: Settings
    points: Points
    """The u-vectors of at least `settings.particles` particles."""
    differences: Differences


class Method(ABC):
    revision = 1
    """Raise it whenever the method's results change. tests/releases/test_revisions.py says when they have."""
    replays_format_1_until = 1
    """The last revision whose tasks ask for the same simulations as those of release 0.1.0. Its journals hold θ but
    not u, so they would mislead any other."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    @staticmethod  # noqa: B027
    def check(model: Model, settings: Settings) -> None:
        """Raise `InputError` if the method cannot apply. Called before any simulation."""

    @abstractmethod
    def conduct(self, driver: Driver) -> None:
        """Run stages. The last round is the posterior."""

    @abstractmethod
    def advance(self, plan: Plan, tasks: Array, carried: Fields, evaluator: Evaluator) -> Fields:
        """One row of each field per task. Row i of the evaluator is `tasks[i]`."""
