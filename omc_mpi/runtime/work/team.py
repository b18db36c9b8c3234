"""In a stage with fewer tasks than ranks, a task's owner hands some of its simulations to the ranks that have none."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from omc_mpi.inference.stages import Transform
from omc_mpi.numerics.arrays import Array
from omc_mpi.runtime.process.communicator import Communicator
from omc_mpi.runtime.process.stopping import Stopper
from omc_mpi.runtime.work.orders import SLOW
from omc_mpi.simulation.evaluation.delegation import Answers, Request

LAP_SECONDS = 5.0
"""Helpers save nothing, so a kill loses about so much of their work, or one simulation."""


@dataclass(frozen=True)
class Recruitment:
    """Tells a helper whom the next requests are for, and how they see the model."""

    owner: int
    transform: Transform | None


@dataclass
class RankTeam:
    comm: Communicator
    helpers: range
    transform: Transform | None
    seconds_per_call: float
    undisturbed: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext
    """Keeps a signal from breaking off a message."""
    seconds: float = 0.0
    """That the helpers have spent in the model's functions."""
    short_handed: bool = False
    """Whether more helpers would have been of use."""
    _recruited: int = 0
    _awaited: list[int] = field(default_factory=list)

    def laps(self, count: int, vectorized: bool) -> list[list[Array]]:
        rows, size = np.arange(count), 1 + len(self.helpers)
        if (count - 1) * self.seconds_per_call < self.comm.latency / 2:
            return [[rows]]
        self.short_handed |= count > size
        lap = count if vectorized else size * math.ceil(LAP_SECONDS / self.seconds_per_call)
        laps = np.split(rows, np.arange(lap, count, lap))
        # No more helpers than shorten the lap.
        return [np.array_split(each, math.ceil(len(each) / math.ceil(len(each) / size))) for each in laps]

    def send(self, requests: list[Request]) -> None:
        recruitment = Recruitment(self.comm.rank, self.transform)
        with self.undisturbed():
            self.comm.send((rank, recruitment) for rank in self.helpers[self._recruited : len(requests)])
            self.comm.send(zip(self.helpers, requests, strict=False))
            self._recruited, self._awaited = max(self._recruited, len(requests)), list(self.helpers[: len(requests)])

    def gather(self) -> list[Answers]:
        with self.undisturbed():
            replies, self._awaited = [self.comm.answer_of(rank) for rank in self._awaited], []
        self.seconds += sum(seconds for _, seconds in replies)
        return [answers for answers, _ in replies]


def team_for_checks(comm: Communicator, stopper: Stopper, seconds_per_call: float) -> RankTeam | None:
    """Rank 0 with all the others, if that pays."""
    if comm.size == 1 or seconds_per_call < SLOW:
        return None
    return RankTeam(comm, range(1, comm.size), None, seconds_per_call, stopper.patiently)
