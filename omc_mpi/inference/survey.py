"""The survey for roots and modes: searches from ever more starts, until a batch of them shows nothing new.

A method says how to search, and when two searches have ended at the same solution. When to go on, where to look
next and which starts to hand to the other u-vectors is settled here.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic

import numpy as np

from omc_mpi.inference.stages import Driver, Plan, R, Setup, Stage
from omc_mpi.inference.starts import Assignment, Starts
from omc_mpi.numerics.arrays import Array
from omc_mpi.optimizers.base import Goal
from omc_mpi.simulation.evaluation.evaluator import Evaluator

MOST_ANCHORS = 64
ADVISED_FACTOR = 4  # Times the starts that were not enough.


class Survey(ABC, Generic[R]):
    most_batches: int  # After the first.
    grace = 1.0  # Times the allowance, within which a second batch is still begun.
    ends: R  # Of the searches so far.
    count: int  # The distinct solutions among them.

    def __init__(self, setup: Setup, driver: Driver, allowance: float) -> None:
        self.setup = setup
        self.driver = driver
        self.prior = setup.model.prior
        self.allowance = allowance
        self.spent = 0
        self.complete = False  # All that was seen is accounted for.
        self.saturated = False  # And nothing new turns up.

    @abstractmethod
    def regroup(self) -> bool:
        """Bring `count` up to date with `ends`. False if the solutions are too many to keep apart."""

    @abstractmethod
    def search_more(self, batch: int) -> None:
        """From a wide prior every start falls to an outer solution, so some must start between those known."""

    def has_looked_enough(self) -> bool:
        return True

    def explore(self) -> None:
        for batch in self.further_batches():
            self.search_more(batch)

    def further_batches(self) -> Iterator[int]:
        """Their numbers, for as long as one more is called for. The caller searches before it asks for the next."""
        known = 1
        for batch in range(self.most_batches + 1):
            self.complete = self.regroup()
            self.saturated = self.complete and self.count <= known and self.has_looked_enough()
            allowance = self.allowance if batch else self.grace * self.allowance
            unpaid = batch == self.most_batches or self.spent > allowance
            if self.saturated or unpaid or not self.complete:
                return
            known = self.count
            yield batch


@dataclass(frozen=True)
class SearchBatch(Plan[R]):
    """One search per task, and `per_u` tasks to a u-vector, which take the starts in turn."""

    label: str
    starts: Starts
    per_u: int
    first_draw: int
    goal: Goal

    def assign(self, evaluator: Evaluator) -> Assignment:
        """With one sequence for all, together they cover the prior finely."""
        tasks = evaluator.tasks
        evaluator.u_index = tasks // self.per_u
        return Assignment(slot=tasks % len(self.starts), sequence=np.zeros_like(tasks), draw=self.first_draw + tasks)


class AnchorSurvey(Survey[R]):
    """On a few fixed u-vectors. It gives anchors: starts from which every solution that it saw is found again."""

    free_anchors: int  # So many are added whatever they cost.

    def __init__(self, setup: Setup, driver: Driver, allowance: float, *, u_vectors: int, stage_names: str) -> None:
        super().__init__(setup, driver, allowance)
        self.u_vectors = u_vectors
        self.anchors = Starts.spread(0, self.prior.dim, len(setup.model.observed))
        self.starts_each = 0
        self.count = 0
        self._stage_names = stage_names
        self._stages = 0

    @abstractmethod
    def search(self, starts: Starts, *, first_draw: int = 0) -> None:
        """From these starts on every u-vector, adding to `ends`."""

    @abstractmethod
    def solutions(self) -> Array:
        """`(n, Dθ)`: the ends that would have weight."""

    @abstractmethod
    def unreached(self) -> Array:
        """The rows of those ends that no anchor leads to."""

    @abstractmethod
    def add_anchors(self, unreached: Array) -> bool:
        """For some of these ends, and search from them. False if that is not worth it."""

    def regroup(self) -> bool:
        while True:
            unreached = self.unreached()
            if not len(unreached):
                return True
            unpaid = self.count > self.free_anchors and self.spent > self.allowance
            if self.count >= MOST_ANCHORS or unpaid or not self.add_anchors(unreached):
                return False
            self.count = len(self.anchors)

    def search_more(self, batch: int) -> None:
        self.search_spread(self.starts_each)

    def search_spread(self, count: int) -> None:
        box = np.quantile(self.solutions(), [0, 1], axis=0) if self.count > 1 else None
        self.search(self.spread(count, box), first_draw=self.starts_each * self.u_vectors)
        self.starts_each += count

    def spread(self, count: int, box: Array | None = None) -> Starts:
        return Starts.spread(count, self.anchors.anchors.shape[1], len(self.setup.model.observed), box)

    def next_label(self) -> str:
        self._stages += 1
        return self._stage_names.format(self._stages)

    def run(self, plan: SearchBatch[R], *, u_vectors: int | None = None) -> R:
        result = self.driver.run(Stage(plan.label, plan, plan.per_u * (u_vectors or self.u_vectors)))
        self.spent += result.spent
        return result.rows


def least_by_u_vector(u_index: Array, distance: Array) -> Array:
    least = np.full(u_index.max() + 1, np.inf)
    np.minimum.at(least, u_index, distance)
    return least
