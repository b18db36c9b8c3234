"""Signals and the time limit."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType

from omc_mpi.runtime.process.launcher import POSIX, STOP_SIGNALS

TIME_LIMIT = "the time limit"
GRACE = 1.0
"""Seconds that a simulation under way may take to finish."""
INSISTENCE = 5.0
"""Seconds after which a second SIGINT or SIGTERM ends the process at once."""


class Interrupted(BaseException):
    """Unwinds a batch. It is no `Exception`, so that a simulator's own handlers let it pass."""


class Stopper:
    def __init__(self) -> None:
        self.time_limit: float | None = None
        self.reason: str | None = None
        self.in_user_code = False
        """Only the user's code is ever broken off, and tasks that merely compute."""
        self._began = self._since = time.monotonic()
        self._signalled = self._breaking = self._impatient = False
        self._wakeups: int | None = None
        self._handled: dict[int, float] = {}
        self._polled: dict[int, float] = {}
        self.forget_children()

    def forget_children(self) -> None:
        """Those that have ended by now, as in loading the model, are not the simulator's."""
        self._children_before = _children_usage()

    def request(self, reason: str) -> None:
        if not self.reason:
            self._since, self.reason = time.monotonic(), reason

    def poll(self) -> str | None:
        """Why the run must stop, if it must. Any thread may ask."""
        if self.time_limit is not None and time.monotonic() - self._began >= self.time_limit:
            self.request(TIME_LIMIT)
        if self._wakeups is not None:
            # Python's handlers wait for compiled code to return. This pipe is written at once.
            with contextlib.suppress(BlockingIOError):
                for number in set(os.read(self._wakeups, 512)).intersection(STOP_SIGNALS):
                    self._note_signal(number)
                    if self.in_user_code:
                        _end_if_insistent(number, self._polled)
        return self.reason

    def break_off_long_call(self) -> None:
        """From another thread: interrupt a simulation that is holding up a stop."""
        if self._wakeups is not None and self.in_user_code and time.monotonic() - self._since > GRACE:
            self._breaking = True
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)

    def spoils_call(self) -> bool:
        """Whether the stop may have changed what the last call gave, so that it must not be kept.

        The simulator may have caught our interruption. And launchers also signal the programs that it started.
        """
        return self._breaking or (self._signalled and self._has_had_children())

    @contextlib.contextmanager
    def ending_on_signal(self) -> Iterator[None]:
        """For work that cannot be saved half done, and so is not worth finishing after a signal."""
        self._impatient = True
        try:
            if not self._signalled:
                yield
        finally:
            self._impatient = False
            if self._signalled:
                raise Interrupted

    @contextlib.contextmanager
    def patiently(self) -> Iterator[None]:
        """Within `ending_on_signal`, for what must not be broken off. The signal takes effect after it."""
        self._impatient = False
        yield
        self._impatient = not self._signalled
        if self._signalled:
            raise Interrupted

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        with contextlib.ExitStack() as undo:
            for number in STOP_SIGNALS:
                earlier = signal.signal(number, self._on_signal)
                undo.callback(signal.signal, number, signal.SIG_DFL if earlier is None else earlier)
            reader, writer = os.pipe()
            for end in (reader, writer):
                os.set_blocking(end, False)
                undo.callback(os.close, end)
            undo.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer, warn_on_full_buffer=False))
            self._wakeups = reader
            undo.callback(setattr, self, "_wakeups", None)
            mask = signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
            undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
            yield

    def reclaim_signals(self) -> None:
        """MPICH puts in a SIGUSR1 handler of its own, under which a wait for a child cannot be broken off."""
        for number in STOP_SIGNALS if self._wakeups is not None else ():
            signal.signal(number, self._on_signal)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        _end_if_insistent(number, self._handled)
        self._note_signal(number)
        if self._impatient or (self._breaking and self.in_user_code):
            self._impatient = self.in_user_code = False  # Once, so that the user's own clean-up can run.
            raise Interrupted

    def _note_signal(self, number: int) -> None:
        self._signalled = True
        self.request(signal.Signals(number).name)

    def _has_had_children(self) -> bool:
        try:
            os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        except (ChildProcessError, AttributeError):  # macOS has waitid only from Python 3.13.
            return _children_usage() != self._children_before
        return True


def _children_usage() -> object:
    if not POSIX:
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_CHILDREN)


def _end_if_insistent(number: int, first_seen: dict[int, float]) -> None:
    if number != signal.SIGUSR1 and time.monotonic() - first_seen.setdefault(number, time.monotonic()) > INSISTENCE:
        os._exit(128 + number)


_forking = threading.local()


def _hold_signals() -> None:
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)


def _release_signals() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _stop_listening() -> None:
    for number in STOP_SIGNALS:
        if isinstance(getattr(signal.getsignal(number), "__self__", None), Stopper):
            signal.signal(number, signal.SIG_DFL)
            signal.set_wakeup_fd(-1)
    _release_signals()


# A simulator's forked helpers must die when they are told to, however soon, and that must not stop the run.
if POSIX:
    os.register_at_fork(before=_hold_signals, after_in_parent=_release_signals, after_in_child=_stop_listening)
