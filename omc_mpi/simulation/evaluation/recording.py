"""The calls that an evaluator has made of one function, from which a journal is put together when it is asked for."""

import threading
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.evaluation.journal import Journal
from omc_mpi.simulation.evaluation.shelf import Shelf, Shelved

HELD_BYTES = 2**23
"""Of one task's values. A smaller batch cannot bound those, so any more of them are shelved."""


@dataclass(frozen=True)
class Recorded:
    """One call, with an entry for each of its requests. `values` and `answered` are filled in while it runs."""

    task: Array
    theta: Array
    u_hash: Array
    values: Array | Shelved
    answered: Array
    new: Array
    """The entries that no journal answered."""


class Recording:
    def __init__(self, earlier: Journal | None, *, tasks: int) -> None:
        self._calls: list[Recorded] = []
        if earlier is not None:
            every = np.ones(len(earlier.task), bool)
            self.begin(Recorded(**vars(earlier), answered=every, new=every))
        self._room = HELD_BYTES * tasks
        self._shelf = Shelf()
        self._reading = threading.Lock()  # Values are not handed to the caller while another thread reads them.

    def begin(self, call: Recorded) -> None:
        self._calls.append(call)

    def end(self, values: Array) -> Array:
        """From the values of the call that was begun last, to ones that the caller may alter."""
        if values.nbytes > self._room:
            with self._reading:
                shelved = self._shelf.put(values)
                if shelved is not None:
                    self._calls[-1] = replace(self._calls[-1], values=shelved)
                    return values
        self._room -= values.nbytes
        return values.copy()

    def journal(self) -> Journal | None:
        """Everything answered so far. Another thread may ask while a call is under way."""
        with self._reading:
            # Later calls first: what is answered in them was asked after the earlier ones were complete.
            pieces = [(call, call.new & call.answered) for call in self._calls[::-1]]
            return _joined(pieces[::-1]) if pieces else None


def _joined(pieces: list[tuple[Recorded, Array]]) -> Journal:
    """Of the chosen entries of each call. The values go straight to their places, since they may be large."""
    task = np.concatenate([call.task[chosen] for call, chosen in pieces])
    theta = np.concatenate([call.theta[chosen] for call, chosen in pieces])
    u_hash = np.concatenate([call.u_hash[chosen] for call, chosen in pieces])
    order = np.argsort(task, kind="stable")
    ends = np.cumsum([np.count_nonzero(chosen) for _, chosen in pieces])
    first = pieces[0][0].values
    values = np.empty((len(task), *first.shape[1:]), first.dtype)
    for (call, chosen), places in zip(pieces, np.split(np.argsort(order), ends[:-1]), strict=True):
        values[places] = call.values[chosen]
    return Journal(task[order], theta[order], u_hash[order], values)
