"""Simulations that one process makes for another, so that a task with many at once need not make them in turn."""

from dataclasses import dataclass
from typing import Protocol

from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.evaluation.failure import Failure


@dataclass(frozen=True)
class Errand:
    function: str
    theta: Array
    u: Array
    u_index: Array


@dataclass
class Answers:
    """Filled in as the errand is run, so that a stop loses none."""

    values: Array
    answered: Array
    """All false if a vectorised call raised."""
    failure: Failure | None = None
    broken_off: bool = False


class Team(Protocol):
    """This process, and others that have nothing of their own to do."""

    def laps(self, count: int, vectorized: bool) -> list[list[Array]]:
        """Rows 0 to `count`, in order: lap by lap, and in each lap this process's share and then the helpers'."""

    def send(self, errands: list[Errand]) -> None:
        """One to each of the first helpers."""

    def gather(self) -> list[Answers]:
        """To the errands that were last sent."""
