"""All of MPI. It also works alone, with no MPI library."""

import contextlib
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from omc_mpi.errors import InputError, RunError
from omc_mpi.runtime.process import launcher
from omc_mpi.runtime.process.counter import Counter

LONGEST_NAP = 0.01
MESSAGE, READING, ANSWER, RECALL = range(4)
"""Tags."""


class Communicator:
    """Rank 0 talks to each of the others, and any rank to its helpers.

    Waiting ranks sleep, where blocking collectives would spin.
    """

    def __init__(self, comm: Any = None) -> None:
        self._comm = comm
        self.rank: int = comm.Get_rank() if comm else 0
        self.size: int = comm.Get_size() if comm else 1
        self.counter: Counter | None = None
        self.latency = LONGEST_NAP * max(1.0, min(self.size / 64, 5.0))
        """Seconds for which a rank that has long been waiting may not notice a message."""
        self._reports: dict[int, Any] = {}
        self._recalled: set[int] = set()

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def send(self, messages: Iterable[tuple[int, Any]]) -> None:
        """Send each (rank, message), of any size. Those ranks are waiting for it, so this is brief."""
        for request in [self._comm.isend(message, rank, MESSAGE) for rank, message in messages]:
            request.wait()

    def announce(self, message: Any) -> None:
        self.send((rank, message) for rank in range(1, self.size))

    def receive(self, from_any_rank: bool = False) -> Any:
        """Rank 0's next message, or anyone's."""
        source = _load(start=True).ANY_SOURCE if from_any_rank else 0
        return self.wait(partial(self._comm.improbe, source, MESSAGE)).recv()

    def answer(self, rank: int, message: Any) -> None:
        """To the rank that sent a message. It may be busy for a long while yet."""
        request = self._comm.isend(message, rank, ANSWER)
        self.wait(lambda: request.test()[0])

    def answer_of(self, rank: int) -> Any:
        return self.wait(partial(self._comm.improbe, rank, ANSWER)).recv()

    def report(self, message: Any) -> None:
        """Send to rank 0. A long message moves only while its sender attends, so rank 0 says when it is reading."""
        request = self._comm.isend(message, 0, MESSAGE)
        if self.wait(partial(self._comm.improbe, 0, READING)).recv():
            self._comm.Recv(bytearray(), 0, RECALL)
        request.wait()

    def count_reports(self) -> int:
        """On rank 0: those that wait to be collected."""
        mpi = _load(start=True)
        probe = partial(self._comm.improbe, mpi.ANY_SOURCE, MESSAGE, status := mpi.Status())
        while message := probe() or probe():
            self._reports[status.Get_source()] = message
        return len(self._reports)

    def recall(self, ranks: Iterable[int]) -> None:
        """From rank 0: ask those of these ranks that have not reported to do so soon."""
        for rank in set(ranks) - self._reports.keys() - self._recalled:
            self._comm.Send(b"", rank, RECALL)
            self._recalled.add(rank)

    def is_recalled(self) -> bool:
        """Since this rank last reported."""
        return bool(self._comm.Iprobe(0, RECALL) or self._comm.Iprobe(0, RECALL))

    def collect(self, own: Any, ranks: Iterable[int]) -> Iterator[Any]:
        """Rank 0's own contribution, then the report of each of these ranks."""
        yield own
        for rank in ranks:
            message = self._reports.pop(rank, None) or self.wait(partial(self._comm.improbe, rank, MESSAGE))
            self._comm.send(rank in self._recalled, rank, READING)
            self._recalled.discard(rank)
            yield message.recv()

    def decide(self, contribution: Any, rule: Callable[[list[Any]], Any]) -> Any:
        """Every rank gets `rule` of all the contributions."""
        if not self.leads:
            self.report(contribution)
            return self.receive()
        decision = rule(list(self.collect(contribution, range(1, self.size))))
        self.announce(decision)
        return decision

    @contextlib.contextmanager
    def ending_all_on_error(self) -> Iterator[None]:
        """An error on one rank would leave the others waiting for ever, so report it and end them."""
        try:
            yield
        except BaseException as error:
            if self.size == 1:
                raise
            # If many ranks fail alike, the first to speak ends the others before they do.
            time.sleep(2.0 * self.rank / (self.rank + 2))
            detail = f" {error}\n" if isinstance(error, RunError | InputError) else f"\n{traceback.format_exc()}"
            sys.stderr.write(f"omc-mpi: error: rank {self.rank} of {self.size} failed:{detail}")
            sys.stderr.flush()
            time.sleep(0.2)  # Lets the launcher pass the message on.
            # Only the world's abort tells MPICH's launcher the code. Else it may report the signal that ends the rest.
            _load(start=True).COMM_WORLD.Abort(1)
            os._exit(1)

    def open_counter(self) -> str | None:
        """Collective. Returns why there can be none, if this MPI has no one-sided calls for this network."""
        mpi, counter, trouble = _load(start=True), None, None
        self.decide(None, len)  # The ranks gather asleep, since the next call spins.
        try:
            counter = Counter(mpi, self._comm)
        except mpi.Exception as error:
            trouble = str(error).splitlines()[0]
        trouble = self.decide(trouble, lambda troubles: next(filter(None, troubles), None))
        self.counter = None if trouble else counter
        return trouble

    def close(self) -> None:
        if self.counter:
            self.counter.close()
        if self._comm:
            self._comm.Free()

    def wait(self, ready: Callable[[], Any]) -> Any:
        nap = 2e-5
        # Asking twice matters: the first call often only moves the message along.
        while not (outcome := ready() or ready()):
            time.sleep(nap)
            nap = min(1.5 * nap, self.latency)
        return outcome


def connect(comm: Any = None) -> Communicator:
    """A private copy of `comm`, or of the world. Collective."""
    if comm is None:
        comm = _world()
    elif not hasattr(comm, "Idup"):
        raise InputError(f"comm must be an mpi4py communicator, not {comm!r}.")
    if comm is None or comm.Get_size() == 1:
        return Communicator()
    from mpi4py.util import pkl5

    copy, request = comm.Idup()
    while not request.Test():
        time.sleep(0.002)
    return Communicator(pkl5.Intracomm(copy))


def world_rank() -> int:
    """This process's rank, for deciding who prints."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD.Get_rank() if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else 0


def _world() -> Any:
    variable, claimed = launcher.claimed_size()
    started = f"{claimed}{'' if variable in launcher.SIZE_VARIABLES else ' or more'} processes"
    try:
        mpi = _load(start=not variable.startswith("OMPI_"))
    except (ImportError, RuntimeError, OSError) as error:
        if claimed == 1:
            return None
        raise InputError(
            f"A launcher started {started} ({variable}), but no MPI library could be loaded: "
            f"{str(error).splitlines()[0]}. Load your site's MPI module, set MPI4PY_LIBMPI to its libmpi, "
            "or on a laptop: pip install mpich"
        ) from None
    vendor = mpi.get_vendor()[0]
    # Under Open MPI's launcher, an MPICH without PMIx would abort in starting, with no word of why.
    foreign = variable.startswith("OMPI_") and vendor == "MPICH" and "pmix" not in mpi.Get_library_version().lower()
    if not mpi.Is_initialized() and not foreign:
        mpi.Init_thread()
    if mpi.Is_initialized() and mpi.COMM_WORLD.Get_size() > 1:
        launcher.default_to_one_thread()  # The launcher may have set no variable that we know.
    if mpi.Is_initialized() and (claimed == 1 or mpi.COMM_WORLD.Get_size() > 1):
        return mpi.COMM_WORLD
    if claimed == 1:
        return None
    raise InputError(
        f"The launcher started {started} ({variable}={os.environ[variable]}), but MPI sees only 1, so each would "
        f"run the whole job alone. The launcher does not belong to the MPI library in use ({vendor}). Use that "
        "library's mpirun, or srun --mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI), or set MPI4PY_LIBMPI to the "
        f"launcher's libmpi. To run alone on purpose, unset {variable}."
    )


def _load(start: bool) -> Any:
    import mpi4py

    if not start:
        mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    return MPI
