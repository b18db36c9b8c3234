"""The CPU time of `synthetic`'s fits, task by task, in a run on one rank."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from unittest import mock

import numpy as np

from omc_mpi.inference.stages import Computation
from omc_mpi.methods.synthetic.rounds import Rounds
from omc_mpi.runtime.work.dealing import deal


@dataclass
class FitClock:
    tasks: dict[int, list[float]] = field(default_factory=lambda: defaultdict(list))
    """Seconds, by stage."""
    total: float = 0.0
    """All that the method does but simulate."""

    def chain(self, ranks: int) -> float:
        """The longest chain of that work: rank 0's own, and each stage's busiest rank. Messages are taken as free."""
        stages = [np.array(seconds) for seconds in self.tasks.values()]
        busiest = [max(seconds[block].sum() for block in deal(len(seconds), ranks)) for seconds in stages]
        return self.total - sum(map(np.sum, stages)) + sum(busiest)


@contextlib.contextmanager
def timing_fits() -> Iterator[FitClock]:
    clock = FitClock()

    def timed(owner, name, enter):
        inner = getattr(owner, name)

        def outer(*arguments):
            began = time.process_time()
            result = inner(*arguments)
            enter(time.process_time() - began, *arguments)
            return result

        return mock.patch.object(owner, name, outer)

    def add_task(seconds, plan, setup, evaluator, carried):
        begins_a_stage = evaluator.tasks[0] == 0
        clock.tasks[len(clock.tasks) - 1 + begins_a_stage].append(seconds)

    def add_to_total(seconds):
        clock.total += seconds

    with (
        timed(Computation, "advance", add_task),
        timed(Rounds, "run", lambda seconds, *_: add_to_total(seconds)),
        timed(Rounds, "_simulate", lambda seconds, *_: add_to_total(-seconds)),
    ):
        yield clock
