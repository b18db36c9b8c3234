"""Simulations that one process makes for another, so that a task with many at once need not make them in turn."""

from dataclasses import dataclass
from typing import Protocol

from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.evaluation.failure import Failure


@dataclass(frozen=True)
class Request:
    """Calls of one function, a row each."""

    function: str
    theta: Array
    u: Array
    u_index: Array


@dataclass
class Answers:
    """Filled in as the request is served, so that a stop loses none."""

    values: Array
    answered: Array
    """All false if a vectorised call raised."""
    failure: Failure | None = None
    broken_off: bool = False


class Team(Protocol):
    """This process, and others that have nothing of their own to do."""

    def laps(self, count: int, vectorized: bool) -> list[list[Array]]:
        """Rows 0 to `count`, in order: lap by lap, and in each lap this process's share and then the helpers'."""

    def send(self, requests: list[Request]) -> None:
        """One to each of the first helpers."""

    def gather(self) -> list[Answers]:
        """To the requests that were last sent."""
