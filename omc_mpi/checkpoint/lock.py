"""One live run per output, with nothing to clear by hand after a kill.

The kernel drops a dead process's lock. But some file systems have no locks, and on others they reach only one
node. So the owner also writes its name in the lock file, and touches it as a pulse.
"""

import contextlib
import errno
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from subprocess import DEVNULL
from typing import IO

from omc_mpi.checkpoint import pulse
from omc_mpi.errors import InputError
from omc_mpi.files import patiently

PULSE = 2.0
SILENCE = 10.0
"""Seconds without a pulse after which an owner that holds no lock is taken for dead."""
CLOCK_SKEW = 300.0
DYING = 2.0
"""Seconds to wait for a lock: the ranks of a killed launcher need a moment to go."""


@contextlib.contextmanager
def holding(folder: Path) -> Iterator[None]:
    path = folder / "lock"
    with open(path, "a") as file:
        if _taken(file, exclusive=True, patience=DYING):
            raise InputError(
                f"Another run is using {folder} (host and process: {_owner(path)}). "
                "Wait for it or stop it, or choose another --output."
            )
        os.register_at_fork(after_in_child=file.close)  # Or a simulator's orphan would keep the lock.
        file.truncate(0)
        file.write(f"{socket.gethostname()} {os.getpid()}\n")
        file.flush()
        try:
            with _beating(path):
                yield
        finally:
            with contextlib.suppress(OSError):
                file.truncate(0)


def is_held(folder: Path) -> bool:
    try:
        with open(folder / "lock") as file:
            return _taken(file, exclusive=False, patience=0)
    except OSError:
        return False


def _taken(file: IO[str], exclusive: bool, patience: float) -> bool:
    path, deadline = Path(file.name), time.monotonic() + patience
    while (locked := _locked(file, exclusive)) and time.monotonic() < deadline:
        time.sleep(0.05)
    host, _, pid = _owner(path).partition(" ")
    if locked or not pid.isdecimal():
        return bool(locked)
    if host == socket.gethostname() and (locked is False or not _exists(int(pid))):
        return False
    return _has_pulse(path)


def _locked(file: IO[str], exclusive: bool) -> bool | None:
    """Whether another process has the lock; `None` if the file system cannot say."""
    try:
        import fcntl  # Late, since Windows has none.

        fcntl.flock(file, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except ImportError:
        return None
    except OSError as error:
        return True if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return False


def _owner(path: Path) -> str:
    return patiently(path.read_bytes, path).decode(errors="replace").strip()


def _exists(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except (OSError, OverflowError) as error:
        return isinstance(error, PermissionError)
    return True


def _has_pulse(path: Path) -> bool:
    """Waits for a change, because the owner's clock may differ from ours."""
    first, deadline = _touched(path), time.monotonic() + SILENCE
    while time.time() - first < CLOCK_SKEW and time.monotonic() < deadline and _owner(path):
        time.sleep(0.1)
        if _touched(path) != first and _owner(path):
            return True
    return False


def _touched(path: Path) -> float:
    with open(path) as file:  # NFS asks the server again only on opening.
        return os.fstat(file.fileno()).st_mtime


@contextlib.contextmanager
def _beating(path: Path) -> Iterator[None]:
    reader, writer = os.pipe()
    with open(writer, "wb") as lifeline:
        os.register_at_fork(after_in_child=lifeline.close)
        command = [sys.executable, "-I", "-S", pulse.__file__, str(path), str(PULSE)]
        try:
            subprocess.run(command, stdin=reader, stdout=DEVNULL, stderr=DEVNULL, start_new_session=True, check=True)
        except (OSError, subprocess.CalledProcessError):  # The node may allow no more processes.
            threading.Thread(target=pulse.beat, args=(path, PULSE, reader), daemon=True).start()
        else:
            os.close(reader)
        yield
