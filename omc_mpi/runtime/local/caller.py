"""The caller's side: start the ranks, pass their words on and its signals to them, and take their outcome."""

import contextlib
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from omc_mpi.errors import InputError, RunError
from omc_mpi.runtime import execution, progress
from omc_mpi.runtime.leader import Outcome
from omc_mpi.runtime.local.parcel import OUTCOME, PARCEL, Parcel
from omc_mpi.runtime.process.stopping import Stopper

PROGRAM = "from omc_mpi.runtime.local import rank; rank.main()"
SURROUNDINGS = (
    "PMI_",
    "PMIX_",
    "PALS_",
    "ALPS_",
    "OMPI_COMM_WORLD_",
    "MPI_LOCAL",
    "SLURM_",
    "PBS_",
    "LSB_",
    "PE_HOSTFILE",
)
"""With these variables, a launcher would join the job that the session runs in, or spread over its nodes."""
OPEN_MPI_DEFAULTS = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_oob_tcp_if_include": "127.0.0.0/8",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}
"""Versions 4 and 5 otherwise refuse more ranks than cores, and bind every session's ranks to the same ones.
Version 4 would also not start on a laptop that is offline."""
ALLOWING_ROOT = ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM")
TICK = 0.1
PATIENCE = 5.0
"""Seconds that the ranks get to end by themselves, before their launcher is told to end them."""


def run(options: dict[str, Any], ranks: int) -> Outcome:
    """`execution.run`, on that many new ranks."""
    command = [_find_launcher(), "-n", str(ranks), sys.executable, "-P", "-c", PROGRAM]
    parcel, stopper = Parcel.of(options, progress.can_draw()), Stopper()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="omc-mpi-")))
        (folder / PARCEL).write_bytes(pickle.dumps(parcel))
        if execution.can_be_stopped(options):
            stack.enter_context(stopper.listening())
        launcher = stack.enter_context(_launched([*command, str(folder)]))
        if _wait(launcher, stopper.poll):
            launcher.send_signal(signal.SIGUSR1)  # The one signal that all launchers pass on.
            launcher.wait()
        ending = pickle.loads((folder / OUTCOME).read_bytes()) if (folder / OUTCOME).exists() else None
    if isinstance(ending, Exception):
        raise ending
    if ending is None and not stopper.reason:
        _explain_a_refusal_of_root(command[0])
        raise RunError(
            f"The ranks ended without a result: {command[0]} exited with {launcher.returncode}. Its messages above "
            "say why. Without `ranks`, the model runs in this process, where it is easier to examine."
        )
    return ending or Outcome(None, stopper.reason)


def _find_launcher() -> str:
    """The one beside the library that mpi4py will load: the one named, else this environment's, else the system's."""
    own = Path(sys.prefix, "bin")
    system = [folder for folder in map(Path, os.get_exec_path()) if folder != own]
    folders = [own, *system]
    if library := os.environ.get("MPI4PY_LIBMPI"):
        folders = [*(parent / "bin" for parent in Path(library).parents if parent.is_absolute()), *system, own]
    for folder in folders:
        if found := shutil.which("mpiexec", path=folder):
            return found
    raise InputError("`ranks` needs MPI, but there is no mpiexec. Load your site's MPI module, or: pip install mpich")


def _explain_a_refusal_of_root(launcher: str) -> None:
    """Open MPI's own message names a flag, which `sample` cannot pass. The choice stays the user's."""
    if os.geteuid() != 0 or all(os.environ.get(name) == "1" for name in ALLOWING_ROOT):
        return
    version = subprocess.run([launcher, "--version"], capture_output=True, text=True, errors="replace", check=False)
    if "open-mpi" in version.stdout + version.stderr:
        settings = ", ".join(f'{name}="1"' for name in ALLOWING_ROOT)
        raise InputError(
            "Open MPI does not start ranks as root unless it is told to. Run as another user; or, as in a container, "
            f"allow it before you call this: os.environ.update({settings})"
        )


def _environment() -> dict[str, str]:
    kept = {name: value for name, value in os.environ.items() if not name.startswith(SURROUNDINGS)}
    ours = str(Path(__file__).parents[3])
    if not ours.endswith("-packages"):  # The session may have found omc_mpi through its working folder.
        kept["PYTHONPATH"] = os.pathsep.join(filter(None, [ours, kept.get("PYTHONPATH")]))
    if jax := sys.modules.get("jax"):
        kept["JAX_ENABLE_X64"] = str(int(jax.config.jax_enable_x64))
    return OPEN_MPI_DEFAULTS | kept


@contextlib.contextmanager
def _launched(command: list[str]) -> Iterator["subprocess.Popen[str]"]:
    """A notebook shows only what goes through `sys.stdout` and `sys.stderr`, so the ranks' words are piped."""
    launcher = subprocess.Popen(
        command,
        env=_environment(),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        errors="replace",
        start_new_session=True,  # Ctrl-C is for the caller to pass on.
    )
    assert launcher.stdin
    pipes = ((launcher.stdout, sys.stdout), (launcher.stderr, sys.stderr))
    relays = [threading.Thread(target=progress.relay, args=pipe, daemon=True) for pipe in pipes]
    try:
        for relay in relays:
            relay.start()
        yield launcher
    finally:
        launcher.stdin.close()
        for insist in (launcher.terminate, launcher.kill):
            with contextlib.suppress(subprocess.TimeoutExpired):
                launcher.wait(PATIENCE)
            insist()
        launcher.wait()
        for relay in relays:
            relay.join(PATIENCE)


def _wait(launcher: "subprocess.Popen[str]", must_stop: Callable[[], str | None]) -> bool:
    """Until the launcher ends, or there is a reason to stop it. Returns whether it is still running."""
    while launcher.poll() is None and not must_stop():
        with contextlib.suppress(subprocess.TimeoutExpired):
            launcher.wait(TICK)
    return launcher.returncode is None
