"""Running the product as a user does."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
MPIRUN = Path(sys.executable).with_name("mpirun")

# Ranks run side by side, and MPI traffic stays on this machine.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.update(HYDRA_IFACE="lo", FI_TCP_IFACE="lo", FI_SOCKETS_IFACE="lo", UCX_TLS="self,sm")
os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")  # The same network module on every machine.


def launcher(ranks):
    return [] if ranks is None else [str(MPIRUN), "-hosts", "localhost", "-n", str(ranks)]


def python(*arguments, cwd, ranks=None, env=None, timeout=300):
    """Run Python alone, or on real ranks."""
    command = [*launcher(ranks), sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=cwd, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=timeout
    )


def omc(*arguments, **keywords):
    """`omc-mpi ARGUMENTS`."""
    return python("-m", "omc_mpi", *arguments, **keywords)
