"""What each rank is told to do in a stage: a block of its own and, on the dynamic schedule, a pool that all share."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from omc_mpi.inference.stages import Plan, Stage, Transform
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.runtime.work.dealing import deal
from omc_mpi.simulation.evaluation.journal import Journals, select

POOL_BYTES = 2**22
"""Every rank is sent all that the pool's tasks carry. In a larger stage, only the last tasks are pooled."""
TASK_BYTES = 24
"""Its number, its allowance and its place in the queue."""
SLOW = 0.005
"""Seconds. A simulation that takes less is not worth a message."""
BOUNDARY = 2e-4
"""Seconds for each rank, roughly, that rank 0 takes to read its report and send it a new order."""
COSTLY = 2.0
"""In mean efforts. Such tasks go first, or one of them could keep all other ranks waiting at the end."""


@dataclass(frozen=True)
class Order:
    """One rank's share of a stage."""

    plan: Plan
    digest: str
    tasks: Array
    carried: Rows | None
    rows: Array | None
    """The tasks' rows in `carried`, if it holds more than theirs. That spares rank 0 a copy."""
    journals: Journals
    allowance: Array | None
    save_as: Path | None
    typical_cost: int
    transform: Transform | None
    seconds_per_call: float
    pool: "Pool | None" = None
    helpers: range | None = None
    """In a narrow stage: the ranks with no task, which make some of this one's simulations."""
    recallable: bool = False
    """Whether rank 0 may end the order early, to deal out afresh what is left."""


@dataclass(frozen=True)
class Pool:
    """Tasks for whichever rank comes first. A shared counter says how many have been taken."""

    order: Order
    queue: Array
    """Positions in `order.tasks`, in the sequence that they are taken."""
    start: int
    """The counter's value while none is."""
    ranks: int
    share: float
    """Of all the tasks that were given out."""


class Orders:
    """For these tasks of a stage. With the counter's value as `start`, the schedule is dynamic."""

    def __init__(self, stage: Stage, whole: Order, ranks: int, start: int | None, stem: Path | None) -> None:
        self._whole, self._ranks, self._stem = whole, ranks, stem
        count = len(whole.tasks)
        effort = None if stage.effort is None else stage.effort[whole.tasks]
        slow = ranks > 1 and whole.seconds_per_call >= SLOW
        self.narrow = slow and count <= ranks
        """Whether no rank has more than one task, so that only more helpers could speed one up."""
        worth_a_boundary = slow and count > 1 and whole.seconds_per_call >= BOUNDARY * ranks
        self.recallable = worth_a_boundary and (self.narrow or start is None)
        pooled = start is not None and count > 1 and not self.narrow
        dealt = max(0, count - POOL_BYTES // _bytes_per_task(whole)) if pooled else count
        self._blocks = deal(dealt, ranks, None if effort is None else effort[:dealt])
        self._pool = None
        if start is not None and dealt < count:
            queue = np.arange(count - dealt) if effort is None else _costly_first(effort[dealt:])
            self._pool = Pool(self._part(np.arange(dealt, count), copied=True), queue, start, ranks, 1 - dealt / count)

    @property
    def others(self) -> list[int]:
        """The ranks beside 0 that get an order."""
        takers = len(self._pool.queue) if self._pool else 0
        return [rank for rank in range(1, self._ranks) if rank < takers or len(self._blocks[rank])]

    def for_others(self) -> Iterator[tuple[int, Order]]:
        return ((rank, self.for_rank(rank)) for rank in self.others)

    def for_rank(self, rank: int) -> Order:
        order = self._part(self._blocks[rank], copied=rank > 0) if self._ranks > 1 else self._whole
        count, stem = len(self._whole.tasks), self._stem and Path(f"{self._stem}-{rank}")
        helpers = range(count + rank, self._ranks, count) if self.narrow else None
        return replace(order, save_as=stem, pool=self._pool, helpers=helpers, recallable=self.recallable)

    def _part(self, positions: Array, copied: bool) -> Order:
        whole = self._whole
        tasks, allowance = whole.tasks[positions], None if whole.allowance is None else whole.allowance[positions]
        rows, carried = (None, whole.carried[tasks]) if copied and whole.carried is not None else (tasks, whole.carried)
        journals = select(whole.journals, tasks)
        return replace(whole, tasks=tasks, carried=carried, rows=rows, journals=journals, allowance=allowance)


def _bytes_per_task(whole: Order) -> int:
    carried = [] if whole.carried is None else whole.carried.columns().values()
    journalled = sum(column.nbytes for journal in whole.journals.values() for column in vars(journal).values())
    return TASK_BYTES + sum(column[:1].nbytes for column in carried) + journalled // len(whole.tasks)


def _costly_first(effort: Array) -> Array:
    """The others stay in order, so that a stopped run has finished the first ones."""
    return np.argsort(np.where(effort > COSTLY * effort.mean(), -effort.astype(float), 0), kind="stable")
