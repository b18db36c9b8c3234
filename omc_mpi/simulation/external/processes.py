"""Running a program once, in a folder of its own, and leaving neither processes nor files behind."""

import atexit
import contextlib
import json
import os
import select
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import IO, cast

from omc_mpi.simulation.external import watchdog

LAUNCHER_PREFIXES = (
    *("PMI_", "PMIX_", "OMPI_", "ORTE_", "PRTE_", "HYDRA_", "HYDI_", "I_MPI_HYDRA_"),
    *("MPI_LOCAL", "MPIR_CVAR_CH3_INTERFACE_", "MV2_COMM_WORLD_", "SLURM_"),
)
"""With these, a program that uses MPI itself would take itself for one of our ranks."""
SITE_SETTINGS = ("SLURM_CONF", "SLURM_TMPDIR")
LONGEST_WAIT = 2e6
"""Seconds, or 23 days: about the most that `poll` takes."""
STDOUT = "omc-stdout"
STDERR = "omc-stderr"


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    scratch = tempfile.TemporaryDirectory(prefix="omc-mpi-", ignore_cleanup_errors=True)
    try:
        with scratch:
            _tell_watchdog(scratch.name, None)
            yield Path(scratch.name)
    finally:
        _tell_watchdog(scratch.name, None, running=False)


def run_program(arguments: list[str], folder: Path, timeout: float | None) -> int | None:
    """The exit code, or None at the timeout.

    Output goes to the files `STDOUT` and `STDERR`, since a child left in the background would hold a pipe open.
    """
    with open(folder / STDOUT, "wb") as stdout, open(folder / STDERR, "wb") as stderr:
        process = subprocess.Popen(
            arguments,
            cwd=folder,
            env=_environment() | {"PWD": str(folder)},
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
        )
    try:
        _tell_watchdog(str(folder), process.pid)
        return _wait(process, min(timeout or LONGEST_WAIT, LONGEST_WAIT))
    finally:
        (watchdog.end_group if process.returncode == 0 else watchdog.end_family)(process.pid)
        process.wait()


def _wait(process: "subprocess.Popen[bytes]", seconds: float) -> int | None:
    """Never in a plain `wait()`, which a signal does not interrupt once MPICH has set its own handler."""
    try:
        descriptor = os.pidfd_open(process.pid)
    except (AttributeError, OSError):  # Before Linux 5.3. Polling can double the time of a quick program.
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(seconds)
        return process.returncode
    try:
        ending = select.poll()
        ending.register(descriptor, select.POLLIN)
        return process.wait() if ending.poll(1000 * seconds) else None
    finally:
        os.close(descriptor)


def _environment() -> dict[str, str]:
    return {
        name: value
        for name, value in os.environ.items()
        if name in SITE_SETTINGS or not name.startswith(LAUNCHER_PREFIXES)
    }


def _tell_watchdog(folder: str, leader: int | None, running: bool = True) -> None:
    with contextlib.suppress(OSError):  # The simulation matters more than its watchdog.
        os.write(cast(IO[bytes], _watchdog().stdin).fileno(), json.dumps([folder, leader, running]).encode() + b"\n")


@cache
def _watchdog() -> "subprocess.Popen[bytes]":
    """Starts this rank's watchdog, in a session of its own so that it outlives a kill of the rank's group."""
    return subprocess.Popen(
        [sys.executable, "-I", "-S", watchdog.__file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )


@atexit.register
def dismiss_watchdog() -> None:
    """The next program starts another."""
    if _watchdog.cache_info().currsize:
        with contextlib.suppress(subprocess.TimeoutExpired):  # A forked child may still hold the pipe.
            _watchdog().communicate(timeout=1)
        _watchdog.cache_clear()
