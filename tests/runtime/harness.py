"""Starting, watching and comparing runs of the rigged model."""

import contextlib
import ctypes.util
import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

import omc_mpi
from benchmarks.support.launching import ROOT, launcher
from omc_mpi.checkpoint.inspection import inspect_run
from tests.runtime import rigged

OPTIONS = {"particles": 300, "epsilon": "0.5,0.01", "sequence": "random"}
PATIENCE = 240
"""Seconds to wait for an event. Only a failing test waits that long."""


@dataclass(frozen=True)
class Mpi:
    """A launcher with its library."""

    command: list
    environment: dict = field(default_factory=dict)


def mpich(ranks):
    return Mpi(launcher(ranks))


def open_mpi(ranks, link="lo"):
    mpirun = shutil.which("mpirun.openmpi")
    if mpirun is None or not ctypes.util.find_library("open-pal"):
        (pytest.fail if os.environ.get("OMC_MPI_REQUIRE_ALL") else pytest.skip)("Open MPI is not installed.")
    network = ["--mca", "btl", "self,vader,tcp", "--mca", "pml", "ob1"]
    network += ["--mca", "oob_tcp_if_include", link, "--mca", "btl_tcp_if_include", link]
    anywhere = ["--oversubscribe", "--allow-run-as-root", "--bind-to", "none"]
    return Mpi([mpirun, *anywhere, *network, "-n", str(ranks)], {"MPI4PY_LIBMPI": "libmpi.so.40"})


def intel_mpi(ranks, link="lo"):
    """From an environment of its own, since it has the same file names as MPICH: pip install impi-rt."""
    if not (home := os.environ.get("OMC_MPI_INTEL")):
        pytest.skip("OMC_MPI_INTEL names no folder with Intel MPI.")
    environment = {"MPI4PY_LIBMPI": f"{home}/lib/libmpi.so.12", "I_MPI_HYDRA_IFACE": link, "FI_TCP_IFACE": link}
    environment |= {"I_MPI_FABRICS": "shm" if link == "lo" else "shm:ofi", "FI_PROVIDER": "tcp"}
    path = os.pathsep.join([f"{home}/bin", str(Path(sys.executable).parent), os.environ["PATH"]])
    return Mpi([f"{home}/bin/mpirun", "-n", str(ranks)], environment | {"PATH": path})


ALONE = Mpi([])


def sample(rig=None, **options):
    """A run in this process."""
    return omc_mpi.sample(rigged.make(**rig or {}), **OPTIONS | {"output": "out.nc"} | options)


def sample_until(at, rig=None, **options):
    """A run in this process that gets SIGUSR1 in its call number `at`."""
    with pytest.raises(SystemExit) as stop:
        sample({"at": at, "do": "raise_signal", "arguments": ["SIGUSR1"], **(rig or {})}, **options)
    assert stop.value.code == 75


def arguments(**options):
    options = {"model": rigged.__file__, "output": "out.nc"} | OPTIONS | options
    return [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]


class Process(subprocess.Popen):
    def finish(self):
        """The exit code. What it wrote is then in `log`."""
        self.wait(PATIENCE)
        self.log = Path("log").read_text()
        return self.returncode

    def await_file(self, name):
        wait_for(lambda: Path(name).exists() or self.poll() is not None)
        assert Path(name).exists(), Path("log").read_text()


@contextlib.contextmanager
def started(mpi=ALONE, rig=None, environment=None, program=("-m", "omc_mpi", "run"), **options):
    """`omc-mpi run` in the background, in the working folder."""
    variables = os.environ | mpi.environment | {"RIG": json.dumps(rig or {}), "PYTHONPATH": str(ROOT)}
    variables |= environment or {}
    Path("hanging").unlink(missing_ok=True)
    with open("log", "w") as log:
        process = Process(
            [*mpi.command, sys.executable, *program, *arguments(**options)],
            env={name: value for name, value in variables.items() if value is not None},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
    try:
        yield process
    finally:
        process.kill()  # Ranks end when their launcher does.
        process.wait()


def run(*rigging, expect=0, **options):
    """`omc-mpi run`, to its end. Returns what it wrote."""
    with started(*rigging, **options) as process:
        code = process.finish()
    assert code != 0 if expect == "failure" else code == expect, process.log
    return process.log


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "It never happened."
        time.sleep(0.05)


def rank_pids():
    return [int(path.read_text()) for path in sorted(Path().glob("pid*"))]


def is_gone(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].startswith("Z")
    except OSError:
        return True


def snapshot():
    return inspect_run(Path("out.nc"), pytest.fail)


def saved_files():
    paths = [Path("out.nc"), *Path("out.nc.checkpoint").iterdir()]
    return {path.name: path.read_bytes() for path in paths if path.exists()}


def assert_same_particles(posterior, expected):
    for name in ("theta", "weights", "log_weights", "index", "distance", "status"):
        np.testing.assert_array_equal(getattr(posterior, name), getattr(expected, name), err_msg=name)


def assert_result_is(expected, output="out.nc"):
    posterior = omc_mpi.load(output)
    assert_same_particles(posterior, expected)
    np.testing.assert_array_equal(posterior.particle_simulations, expected.particle_simulations)
    for name in ("complete", "rounds", "simulations", "failures", "warnings", "log_evidence"):
        assert getattr(posterior, name) == getattr(expected, name), name
