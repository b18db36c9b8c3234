"""The work of one stage: the `Part` that a rank saves, and rank 0's `Tally` of them all."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from omc_mpi.checkpoint.archive import Chunks, Content
from omc_mpi.numerics.arrays import Array, Fields, take
from omc_mpi.simulation.calling.function import SIMULATE, are_misses
from omc_mpi.simulation.evaluation.failure import Failure, foremost
from omc_mpi.simulation.evaluation.journal import Journal, Journals, longest, select

COUNTS = ("_spent", "_failures", "_derivatives")
"""Fields of a batch, beside `_task`, that the driver keeps for itself. Each has the smallest type that holds it."""


@dataclass
class Part:
    """Finished batches, and the journals of tasks that are not. Its lists only grow, so a thread can save it."""

    batches: list[Fields] = field(default_factory=list)
    journals: list[Journals] = field(default_factory=list)
    failure: Failure | None = None
    repeats: int = 0
    """Simulations made twice, to find which row of a vectorised call raised."""

    @property
    def empty(self) -> bool:
        journalled = any(len(journal.task) for journals in self.journals for journal in journals.values())
        return not (self.batches or journalled or self.repeats)

    def packed(self) -> Content:
        names = self.batches[0] if self.batches else ()
        return {
            "repeats": self.repeats,
            "failure": self.failure and dataclasses.asdict(self.failure),
            "fields": {name: Chunks([batch[name] for batch in self.batches]) for name in names},
            "journals": {function: vars(journal) for function, journal in longest(self.journals).items()},
        }

    @staticmethod
    def unpacked(content: Content) -> "Part":
        journals = {function: Journal(**journal) for function, journal in content["journals"].items()}
        failure = content["failure"] and Failure(**content["failure"])
        return Part([content["fields"]] if content["fields"] else [], [journals], failure, content["repeats"])


@dataclass(frozen=True)
class StageEntry:
    """What it takes to find a stage's parts, and to read a posterior from them."""

    name: str
    digest: str
    size: int
    epsilon: float | None
    evidence: bool


class Tally:
    def __init__(self, size: int) -> None:
        self.done = np.zeros(size, bool)
        self.costs = np.zeros(size, np.int32)
        """The simulations that each finished task made in this stage."""
        self.fields: Fields = {}
        self._versions: list[Journals] = []
        self._journals: Journals | None = {}
        self.failure: Failure | None = None
        self.finished_counts = np.zeros(len(COUNTS), np.int64)
        self.repeats = 0

    @property
    def journals(self) -> Journals:
        """Of the unfinished tasks. They are merged on demand, since a boundary brings a part from every rank."""
        if self._journals is None:
            merged = longest(self._versions)
            self._journals = select(merged, np.flatnonzero(~self.done)) if merged else {}
            self._versions = [self._journals]
        return self._journals

    def add(self, part: Part) -> None:
        """Takes the part's batches away, so that memory never holds them twice."""
        while part.batches:
            self._add_batch(part.batches.pop())
        self._versions, self._journals = [*self._versions, *filter(None, part.journals)], None
        self.failure = foremost(self.failure, part.failure)
        self.repeats += part.repeats

    def _add_batch(self, batch: Fields) -> None:
        tasks = batch["_task"].astype(np.int64)
        if tasks.max() >= len(self.done) or self.done[tasks].any():
            batch = take(batch, (tasks < len(self.done)) & ~self.done.take(tasks, mode="clip"))
            tasks = batch["_task"].astype(np.int64)
        self.finished_counts += [batch[name].sum(dtype=np.int64) for name in COUNTS]
        # One rank's batches are runs of tasks, and a slice is much the faster.
        rows = slice(tasks[0], tasks[-1] + 1) if len(tasks) and (np.diff(tasks) == 1).all() else tasks
        self.done[rows], self.costs[rows] = True, batch["_spent"]
        for name, values in batch.items():
            if not name.startswith("_"):
                if name not in self.fields:
                    self.fields[name] = np.empty((len(self.done), *values.shape[1:]), values.dtype)
                self.fields[name][rows] = values

    def spent_on(self, unfinished: Array) -> Array:
        journal = self.journals.get(SIMULATE)
        return np.zeros(len(unfinished), np.int64) if journal is None else journal.costs(unfinished)

    def counts(self) -> list[int]:
        """Simulations, failures and derivatives, those of unfinished tasks included."""
        simulations, failures, derivatives = self.finished_counts.tolist()
        for function, journal in self.journals.items():
            failures += int(np.count_nonzero(are_misses(journal.values)))
            if function == SIMULATE:
                simulations += journal.cost
            else:
                derivatives += len(journal.task)
        return [simulations + self.repeats, failures, derivatives]

    def fair_part(self) -> Fields:
        """The tasks before the first unfinished one. Later ones may have finished because they were easy."""
        return take(self.fields, slice(len(self.done) if self.done.all() else int(self.done.argmin())))
