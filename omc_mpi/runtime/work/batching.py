"""How many tasks to advance at once. It changes speed and memory, never a result."""

from omc_mpi.inference.stages import Setup
from omc_mpi.numerics.arrays import Array

LARGEST = 16384
NUMBERS_PER_BATCH = 2**20
"""Of u-vectors and Jacobians: few enough to stay in the processor's cache."""
MOST_BYTES = 2**27
SECONDS = 1.0
"""Longer batches leave more tasks unfinished at a stop, and so a smaller partial posterior."""
GROWTH = 8


class BatchSizer:
    def __init__(
        self,
        setup: Setup,
        seconds_per_call: float,
        typical_cost: int,
        suspects: list[list[int]],
        *,
        singly: bool = False,
    ) -> None:
        model = setup.model
        inputs = setup.tracer.inputs if setup.tracer else model.u_dim or 1
        numbers = inputs + len(model.observed) * (model.prior.dim + 1) + model._kept.width
        self._largest = 1 if singly else max(1, min(LARGEST, NUMBERS_PER_BATCH // numbers))
        self._vectorized, self._suspects = model.vectorized, suspects
        # Most of a quick vectorised call's time is the same for any number of rows.
        quick = model.vectorized and seconds_per_call < 0.02
        first = max(SECONDS / 100 / max(seconds_per_call, 1e-9), 64 if quick else 1)
        journal_bytes = 8 * max(typical_cost, 1) * (2 + model.prior.dim + len(model.observed) + model._kept.width)
        self._size = int(max(1, min(first, 256, self._largest, MOST_BYTES / journal_bytes)))
        self._rate = 0.0

    def next_size(self, tasks: Array) -> int:
        """A batch that once crashed is taken one task at a time, to find the culprit."""
        size = min(self._size, len(tasks))
        for first, last in self._suspects:
            if tasks[0] <= last and tasks[size - 1] >= first:
                size = max(1, int(tasks.searchsorted(first)))
        return size

    def size_unseen(self, most: int) -> int:
        """For tasks that are known only once they are taken, so that any of them may be a suspect."""
        return 1 if self._suspects else min(self._size, most)

    def learn(self, size: int, seconds: float, memory: int) -> None:
        rate = size / max(seconds, 1e-9)
        gaining = self._vectorized and rate > 1.5 * self._rate
        wanted = GROWTH * size if gaining else max(rate * SECONDS, size if self._vectorized else 1)
        self._size = int(max(1, min(wanted, GROWTH * size, self._largest, size * MOST_BYTES / max(memory, 1))))
        self._rate = rate
