"""What `mpirun` or `srun` says about this process. Imported before NumPy, so it imports nothing heavy."""

import itertools
import os
import signal
import sys

from omc_mpi.errors import InputError

SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
"""SLURM's comes last: under `mpirun` in a job it counts the launcher's own helpers."""
LOCAL_SIZE_VARIABLES = ("PALS_LOCAL_SIZE", "PMI_LOCAL_SIZE", "MPI_LOCALNRANKS")
RANK_VARIABLES = ("PALS_RANKID", "ALPS_APP_PE", "PMIX_RANK", "PMI_RANK", "PMI_ID")
"""Some launchers give only the number of processes on this node, or this one's rank."""
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
POSIX = hasattr(signal, "SIGUSR1")
STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT) if POSIX else ()
LONG_COMMANDS = {"run", "calibrate"}

threads_defaulted = False


def claimed_size() -> tuple[str, int]:
    """The variable that says how many processes the launcher started, and how many that is at least."""
    if sizes := _numbers(SIZE_VARIABLES):
        return sizes[0]
    bounds = _numbers(LOCAL_SIZE_VARIABLES) + [(variable, rank + 1) for variable, rank in _numbers(RANK_VARIABLES)]
    return max(bounds, key=lambda bound: bound[1], default=("", 1))


def _numbers(variables: tuple[str, ...]) -> list[tuple[str, int]]:
    return [(name, int(os.environ[name])) for name in variables if os.environ.get(name, "").isdecimal()]


def require_posix(what: str) -> None:
    if not POSIX:
        raise InputError(f"{what} needs the signals and locks of Linux or macOS. On Windows, use WSL.")


def prepare_process() -> None:
    """What cannot wait until the heavy imports are done."""
    variable, size = claimed_size()
    if size > 1 or variable not in ("", *SIZE_VARIABLES):  # Rank 0 may have no way yet to know of the others.
        default_to_one_thread()
    if POSIX and _is_run_command():
        # Imports can take minutes on a cluster. A signal in that time waits for the run's handlers.
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)


def default_to_one_thread() -> None:
    """Ranks fill the cores already. A thread count that the user set is kept."""
    global threads_defaulted
    if not any(os.environ.get(variable) for variable in THREAD_VARIABLES):
        os.environ["OMP_NUM_THREADS"] = "1"
        threads_defaulted = True
    os.environ.setdefault("PJRT_NPROC", os.environ.get("OMP_NUM_THREADS") or "1")  # JAX reads only this.


def _is_run_command() -> bool:
    """A program that merely imports omc_mpi keeps its signals."""
    program = os.path.basename(sys.argv[0]) if sys.argv else ""
    if program == "-m":
        return any(("omc_mpi", name) in itertools.pairwise(sys.orig_argv) for name in LONG_COMMANDS)
    if sys.argv[:1] != sys.orig_argv[-len(sys.argv) :][:1]:  # A spawned worker takes on its parent's arguments.
        return False
    return program == "run_omc.py" or (program == "omc-mpi" and bool(set(sys.argv[1:2]) & LONG_COMMANDS))
