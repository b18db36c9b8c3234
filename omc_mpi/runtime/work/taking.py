"""The batches of one order: first the rank's own block, then whatever it gets of the pool."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.runtime.process.counter import Counter
from omc_mpi.runtime.work.batching import BatchSizer
from omc_mpi.runtime.work.orders import Order, Pool

HELPINGS = 4
"""A rank takes at most this fraction of its fair share of what is left, so that all finish at about the same time."""


@dataclass
class Batches:
    order: Order
    sizer: BatchSizer
    counter: Counter | None
    share_done: float = 0.0
    """Of the whole stage, as far as this rank can tell."""

    def __iter__(self) -> Iterator[tuple[Order, slice | Array]]:
        """Each batch, as rising positions in the tasks of the order beside it."""
        tasks, pool, position = self.order.tasks, self.order.pool, 0
        while position < len(tasks):
            size = self.sizer.next_size(tasks[position:])
            yield self.order, slice(position, position + size)
            position += size
            self.share_done = position / len(tasks) * (1 - pool.share if pool else 1)
        if pool and self.counter:
            yield from self._take(pool, self.counter)

    def _take(self, pool: Pool, counter: Counter) -> Iterator[tuple[Order, Array]]:
        end = pool.start + len(pool.queue)
        while (left := end - counter.add(0)) > 0:
            self.share_done = 1 - pool.share * left / len(pool.queue)
            size = self.sizer.size_unseen(max(1, left // (HELPINGS * pool.ranks)))
            first = counter.add(size) - pool.start
            if len(taken := pool.queue[first : first + size]):
                yield pool.order, np.sort(taken)
