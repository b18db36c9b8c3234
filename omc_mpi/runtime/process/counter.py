"""A number that every rank can raise without asking another: MPI's one-sided fetch-and-add."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

HOME = 0
"""The rank whose memory holds it."""
NAP = 0.002
POKES = 4
"""Calls into MPI between naps. One request can take several to answer."""


class Counter:
    def __init__(self, mpi: Any, comm: Any) -> None:
        """Collective."""
        self._mpi, self._comm = mpi, comm
        self._operand, self._result = np.zeros(1, np.int64), np.zeros(1, np.int64)
        # MPI's own memory, which ranks of one node can reach while rank 0 is busy.
        self._window = mpi.Win.Allocate(self._operand.nbytes, self._operand.itemsize, comm=comm)
        self._window.Lock_all(mpi.MODE_NOCHECK)
        if comm.Get_rank() == HOME:
            self._apply(0, mpi.REPLACE)

    def add(self, amount: int) -> int:
        """Returns the value before."""
        return self._apply(amount, self._mpi.SUM)

    @contextlib.contextmanager
    def attended(self) -> Iterator[None]:
        """On a network without atomic operations, the home rank answers only while it is in MPI. A thread is."""
        finished = threading.Event()

        def attend() -> None:
            while not finished.wait(NAP):
                for _ in range(POKES):
                    self._comm.Iprobe(HOME)

        thread = threading.Thread(target=attend, daemon=True)
        if self._mpi.Query_thread() == self._mpi.THREAD_MULTIPLE:
            thread.start()
        try:
            yield
        finally:
            finished.set()
            if thread.ident:
                thread.join()

    def close(self) -> None:
        """Collective."""
        self._window.Unlock_all()
        self._window.Free()

    def _apply(self, operand: int, operation: Any) -> int:
        self._operand[0] = operand
        self._window.Fetch_and_op(self._operand, self._result, HOME, op=operation)
        self._window.Flush(HOME)
        return int(self._result[0])
