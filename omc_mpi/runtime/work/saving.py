"""Saving a rank's work on time, whatever its simulator is doing."""

import math
import threading
import time
from collections.abc import Callable
from pathlib import Path

from omc_mpi.checkpoint.folder import save_part
from omc_mpi.checkpoint.parts import Part
from omc_mpi.runtime.process.stopping import Stopper

PATIENCE = 0.2
"""Seconds for which the watching thread leaves a save that is due to the working one."""


class Saver:
    """Keeps one part file up to date.

    The working thread saves between two simulations. A watching thread steps in when one goes on for long. That
    alone would not do, because compiled code that holds the GIL starves it.
    """

    def __init__(
        self, stem: Path | None, digest: str, interval: float, snapshot: Callable[[], Part], stopper: Stopper
    ) -> None:
        self.due = time.monotonic() + interval if stem else math.inf
        self.error: Exception | None = None
        """Kept for the worker to raise: inside the evaluator it would pass for a failure of the simulator."""
        self._stem, self._digest, self._interval = stem, digest, interval
        self._snapshot, self._stopper = snapshot, stopper
        self._number = 0
        self._overdue = self.due + PATIENCE
        self._saved_for_stop = False
        self._writing = threading.Lock()

    def save(self) -> None:
        """When it returns, all the work so far is on disk."""
        if self._stem:
            self._update()
            self.due = time.monotonic() + self._interval
            self._overdue = self.due + PATIENCE

    def save_if_held_up(self) -> None:
        """For the watching thread."""
        stopping = self._stopper.reason is not None
        if self._stem and (time.monotonic() >= self._overdue or (stopping and not self._saved_for_stop)):
            self._saved_for_stop = stopping
            self._update()
            self._overdue = time.monotonic() + self._interval

    def close_part(self, begin_next: Callable[[], None]) -> None:
        """Later saves go to a new file, so that they need not repeat this one. It is written while work goes on."""

        def write_and_release(number: int, part: Part) -> None:
            self._write(number, lambda: part)
            self._writing.release()

        if not self._stem:
            return begin_next()
        self._writing.acquire()
        writer = threading.Thread(target=write_and_release, args=(self._number, self._snapshot()), daemon=True)
        begin_next()
        self._number += 1
        writer.start()

    def _update(self) -> None:
        with self._writing:
            self._write(self._number, self._snapshot)

    def _write(self, number: int, snapshot: Callable[[], Part]) -> None:
        try:
            if not self.error and not (part := snapshot()).empty:
                save_part(Path(f"{self._stem}-{number}"), self._digest, part)
        except Exception as error:
            self.error = error
            self._stopper.request("an error")
