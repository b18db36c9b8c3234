"""Finding the u-vector that brought a process down, so that a resumed run does not die there again.

Each rank keeps the u-vectors of the call under way in a memory-mapped file, which outlives it. A kill leaves
the same trace as a crash, so only a file that `faulthandler` has also written to counts.
"""

import contextlib
import faulthandler
import mmap
import secrets
import sys
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from omc_mpi.checkpoint.folder import Checkpoint
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.evaluation.evaluator import Monitor

IDLE = -1
BLANK = np.full(5, IDLE, np.int64).tobytes()
"""The call's lowest and highest u-vector; then its batch's stage, first task and last task."""


@dataclass
class Crashes:
    u_indices: list[int] = field(default_factory=list)
    batches: list[list[int]] = field(default_factory=list)
    """Where a vectorised call crashed. Their tasks are run one at a time, to find the culprit."""


class Trace(Monitor):
    def __init__(self, known: Crashes, memory: mmap.mmap | bytearray) -> None:
        self.crashed = frozenset(known.u_indices)
        self._batches = known.batches
        self._slots = memoryview(memory).cast("q")

    def suspects(self, digest: str) -> list[list[int]]:
        """The first and last task of each batch of this stage that crashed."""
        return [tasks for stage, *tasks in self._batches if stage == _stage_number(digest)]

    def begin_batch(self, digest: str, tasks: Array) -> None:
        self._slots[2], self._slots[3], self._slots[4] = _stage_number(digest), tasks[0], tasks[-1]

    def enter(self, first_u_index: int, last_u_index: int) -> None:
        self._slots[0], self._slots[1] = first_u_index, last_u_index

    def leave(self) -> None:
        self._slots[0] = IDLE


@contextlib.contextmanager
def tracing(folder: Path | None, known: Crashes) -> Iterator[Trace]:
    memory: mmap.mmap | bytearray = bytearray(BLANK)
    with contextlib.ExitStack() as stack:
        if folder is not None:
            with contextlib.suppress(OSError):  # The run matters more than the trace.
                memory = _open_trace(folder / f"{secrets.token_hex(6)}.call", stack)
        yield Trace(known, memory)


def review(checkpoint: Checkpoint, tell: Callable[[str], None]) -> Crashes:
    """All that is known, with what the last start left behind."""
    known = Crashes(**(checkpoint.load("crashes") or {}))
    reports = []
    for path in checkpoint.files(".crash"):
        report, trace = path.read_text(errors="replace"), path.with_suffix(".call")
        if "Fatal Python error" not in report:
            continue
        reports.append(report)
        slots = trace.read_bytes() if trace.exists() else b""
        first, last, *batch = np.frombuffer(slots if len(slots) == len(BLANK) else BLANK, np.int64).tolist()
        if first != IDLE and (first == last or batch[1] == batch[2]):
            known.u_indices = sorted({*known.u_indices, first, last})
        elif first != IDLE:
            known.batches.append(batch)
    if reports:
        checkpoint.save("crashes", asdict(known))
        tell("The last start crashed:\n" + "\n".join(reports[0].splitlines()[:8]))
    for path in checkpoint.files(".call", ".crash"):
        path.unlink()
    return known


def _open_trace(path: Path, stack: contextlib.ExitStack) -> mmap.mmap:
    report = path.with_suffix(".crash")
    stack.callback(path.unlink, missing_ok=True)
    stack.callback(report.unlink, missing_ok=True)
    path.write_bytes(BLANK)
    with open(path, "r+b") as file:
        memory = mmap.mmap(file.fileno(), 0)
    was_enabled = faulthandler.is_enabled()
    faulthandler.enable(stack.enter_context(report.open("w")), all_threads=False)
    if was_enabled and sys.__stderr__:
        stack.callback(faulthandler.enable, sys.__stderr__)
    stack.callback(faulthandler.disable)
    return memory


def _stage_number(digest: str) -> int:
    return int(digest[:15], 16)
