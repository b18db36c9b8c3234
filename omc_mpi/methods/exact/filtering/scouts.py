"""A scout is a pass that stops at some of the times, to experiment on a few of its copies."""

from abc import abstractmethod
from dataclasses import dataclass

from omc_mpi.methods.exact.filtering.filter import Filter
from omc_mpi.methods.exact.filtering.passes import Pass
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.simulation.stepping.copies import Copies

PROBED_COPIES = (5, 7)  # The second if a reading has five entries, so that an array's axes can be told apart.


@dataclass
class Scouted(Rows):
    error: Array
    cost: Array = ABSENT


@dataclass(frozen=True, eq=False)
class Scout(Pass):
    """Its `pins` carry the copies from one time to the next."""

    stride: int  # Successive scouts share the times among so many.

    def run(self, filter_: Filter, record: Array, *, turn: int) -> None:
        copies = filter_.copies
        count = next(count for count in PROBED_COPIES if count != len(self.pins.wave))
        self.begin(record)
        while copies.index <= self.pins.last_observed:
            if (copies.index + turn) % self.stride == 0:
                self.probe(copies.few(count), record)
            if not filter_.advance():
                return

    def begin(self, record: Array) -> None:
        """For a record that does not start from zeros."""

    @abstractmethod
    def probe(self, copies: Copies, record: Array) -> None: ...
