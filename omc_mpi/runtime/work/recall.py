"""With a slow simulator, rank 0 calls a boundary as soon as many ranks have finished their blocks.

The others stop before their next simulation. What is left is dealt out afresh, and a search that was under way goes
on from its journal, so that no simulation is made twice.
"""

from collections.abc import Callable
from dataclasses import dataclass

from omc_mpi.runtime.process.communicator import Communicator

IDLE_SHARE = 1 / 3
"""Of the ranks that had tasks. Each boundary costs them all about one simulation's time."""


@dataclass
class Recall:
    comm: Communicator
    others: list[int]
    pays: Callable[[], bool]
    """Whether idle ranks could speed up what is left."""
    _made: bool = False

    def is_made(self, leader_is_idle: bool = False) -> bool:
        enough = IDLE_SHARE * (1 + len(self.others))
        if not self._made and self.pays() and self.comm.count_reports() + leader_is_idle >= enough:
            self.comm.recall(self.others)
            self._made = True
        return self._made

    def wait(self) -> None:
        """Once rank 0 has finished its own block."""
        self.comm.wait(lambda: not self.pays() or self.is_made(leader_is_idle=True))
