"""A small model that counts its own calls and can be rigged to misbehave. It keeps its files in the working folder."""

import contextlib
import ctypes
import itertools
import json
import math
import os
import signal
import socket
import subprocess
import threading
import time
from pathlib import Path

from scipy.special import ndtri

import omc_mpi
from omc_mpi.model.priors.distributions import Normal

RANK = int(next(filter(None, map(os.getenv, ["PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMI_ID", "PMIX_RANK"])), 0))
OWN_CALLS = itertools.count()


def calls(folder="."):
    """Simulations begun so far, by all processes."""
    path = Path(folder, "calls")
    return path.stat().st_size if path.exists() else 0


def count_calls(rows):
    """Adds to `calls()` and returns it. Python's own files would cost more than the simulation."""
    file = os.open("calls", os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)
    try:
        os.write(file, b"." * rows)
        return os.lseek(file, 0, os.SEEK_CUR)
    finally:
        os.close(file)


def hang():
    Path("hanging").touch()
    time.sleep(600)


def hang_after(own_calls):
    if next(OWN_CALLS) >= own_calls:
        hang()


def hang_in_a_program():
    subprocess.run(["sh", "-c", "touch hanging; exec sleep 600"], start_new_session=True)


def hang_in_compiled_code():
    """Python's signal handlers cannot run until it returns."""
    Path("hanging").touch()
    lock = ctypes.create_string_buffer(64)
    for _ in range(2):
        ctypes.CDLL(None).pthread_mutex_lock(lock)


def hang_holding_the_gil():
    """One call outlasts the checkpoint interval and the next never ends, and no other thread gets to run."""
    if not Path("slept").exists():
        Path("slept").touch()
        return ctypes.PyDLL(None).usleep(300_000)
    ctypes.PyDLL(None).system(b"touch hanging; while [ -e /proc/$PPID/exe ]; do sleep 0.1; done")


def wait_for_calls(count, holding_the_gil):
    """One call lasts until the other ranks have made that many."""
    libc = (ctypes.PyDLL if holding_the_gil else ctypes.CDLL)(None)
    libc.system(f"while [ $(wc -c < calls) -lt {count} -a -e /proc/$PPID/exe ]; do sleep 0.1; done".encode())


def hang_in_first_start(own_calls=0):
    if not os.environ.get("SLURM_RESTART_COUNT"):
        hang_after(own_calls)


def note_connections():
    """Writes this host's name, and both ends of each TCP connection that this process holds."""
    ends = []
    for descriptor in map(int, os.listdir("/proc/self/fd")):
        with contextlib.suppress(OSError), socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as copy:
            if copy.getsockopt(socket.SOL_SOCKET, socket.SO_DOMAIN) == socket.AF_INET:
                ends.append([copy.getsockname(), copy.getpeername()])
    Path(f"connections{RANK}.json").write_text(json.dumps([socket.gethostname(), ends]))


def lose_child_to_signal():
    """What a launcher does: the signal goes to the rank and to the program that it runs."""
    subprocess.run(["sh", "-c", "kill -TERM $PPID $$"], check=True)


def fail_outside_the_evaluator():
    raise GeneratorExit("the rigged failure")


def kill_soon(delay):
    """Another thread kills, so it strikes anywhere. However late it is, the run does not get far."""
    if (count := next(OWN_CALLS)) == 0:
        threading.Timer(delay, os.kill, (os.getpid(), signal.SIGKILL)).start()
    elif count > 200:
        hang()


def raise_signal(name):
    signal.raise_signal(signal.Signals[name])


def make(at=math.inf, do=None, arguments=(), times=1, rank=None, **faults):
    """From call number `at` on, `do(*arguments)` is called that many `times`, on any rank or on one."""
    action, acted = globals().get(do, do), []

    def simulate(theta, u):
        if count_calls(theta.size) >= at and len(acted) < times and rank in (None, RANK):
            acted.append(True)
            action(*arguments)
        if nap := faults.get("nap"):
            time.sleep(nap * theta.size)
        if "raises_above" in faults and (theta > faults["raises_above"]).any():
            raise ValueError("too large")
        if "segfaults_at" in faults and (u == faults["segfaults_at"]).any():
            ctypes.string_at(0)
        return theta + theta * theta * theta + ndtri(u) + faults.get("shift", 0)

    Path(f"pid{RANK}").write_text(str(os.getpid()))
    priors = {"x": Normal(0, faults.get("prior_sd", 2))}
    return omc_mpi.Model(simulate, priors, [faults.get("observed", 1)], 1, vectorized=faults.get("vectorized", False))


def model():
    return make(**json.loads(os.environ.get("RIG", "{}")))
