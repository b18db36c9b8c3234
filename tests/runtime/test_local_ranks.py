"""`sample(ranks=N)`, from a plain script, a notebook and this process."""

import os
import signal
import sys
import threading
from pathlib import Path

import pytest

import omc_mpi
from omc_mpi.priors import Normal
from tests.runtime import rigged
from tests.runtime.harness import (
    OPTIONS,
    PATIENCE,
    assert_result_is,
    is_gone,
    rank_pids,
    run,
    sample,
    started,
    wait_for,
)

UNGUARDED = """
import numpy as np
import omc_mpi
import solver

print("The script runs.")
solver.GAIN = 3.0
offset = 0.25

def simulate(theta, rng):
    return [solver.solve(theta[0]) + offset + rng.normal()]

model = omc_mpi.Model(simulate, {"x": omc_mpi.priors.Normal(0, 2)}, [1.0])
omc_mpi.sample(model, particles=50, epsilon=0.01, ranks=2).save("out.nc")
omc_mpi.sample(model, particles=50, epsilon=0.01).save("alone.nc")
"""
SOLVER = """
import os
GAIN, PROCESS = 1.0, os.getpid()

def solve(x):
    assert PROCESS == os.getpid()
    return GAIN * x
"""
RIGGED = f"""
import omc_mpi
omc_mpi.sample({rigged.__file__!r}, **{OPTIONS!r}, output="out.nc", ranks=2)
"""
CELL = """
import time, omc_mpi

def simulate(theta, rng):
    time.sleep(0.01)
    return [theta[0] + rng.normal()]

model = omc_mpi.Model(simulate, {"x": omc_mpi.priors.Normal()}, [1.0])
omc_mpi.sample(model, particles=20, epsilon=0.1, starts=1, ranks=RANKS).save("RANKS.nc")
"""


def test_a_script_without_a_guard_runs_once_and_gives_the_same_bits():
    Path("script.py").write_text(UNGUARDED)
    Path("solver.py").write_text(SOLVER)
    log = run(program=["script.py"])
    assert log.count("The script runs.") == 1 and "2 ranks" in log
    assert_result_is(omc_mpi.load("alone.nc"))


@pytest.mark.long
def test_a_notebook_shows_a_bar_and_the_log_with_and_without_ranks():
    manager = pytest.importorskip("jupyter_client.manager")
    pytest.importorskip("ipykernel")
    kernel = manager.KernelManager(transport="ipc")
    kernel.kernel_spec.argv[0] = sys.executable
    kernel.start_kernel()
    client = kernel.client()
    try:
        client.start_channels()
        client.wait_for_ready(PATIENCE)
        for ranks in (1, 2):
            messages = []
            cell = CELL.replace("RANKS", str(ranks))
            reply = client.execute_interactive(cell, output_hook=messages.append, timeout=PATIENCE)
            assert reply["content"]["status"] == "ok", reply["content"]
            shown = "".join(message["content"].get("text", "") for message in messages)
            assert f"{ranks} rank" in shown and "%|" in shown and "Round 1" in shown and "\x1e" not in shown
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
    assert_result_is(omc_mpi.load("1.nc"), "2.nc")


@pytest.mark.parametrize(("name", "code"), [("SIGINT", 75), ("SIGKILL", -signal.SIGKILL)])
@pytest.mark.long
def test_the_ranks_end_with_their_caller(unbroken, name, code):
    Path("script.py").write_text(RIGGED)
    with started(rig={"at": 500, "do": "hang"}, program=["script.py"]) as process:
        process.await_file("hanging")
        process.send_signal(signal.Signals[name])
        assert process.finish() == code, process.log
    assert len(rank_pids()) == 2 and ("The work is saved" in process.log) == (code == 75)
    wait_for(lambda: all(map(is_gone, rank_pids())))
    sample()
    assert_result_is(unbroken)


def test_errors_on_the_ranks_reach_the_caller():
    def model(simulate):
        return omc_mpi.Model(simulate, {"x": Normal()}, [1.0])

    with pytest.raises(omc_mpi.InputError, match="ZeroDivisionError"):
        omc_mpi.sample(model(lambda theta, rng: 1 / 0), ranks=2)
    with pytest.raises(omc_mpi.RunError, match="ended without a result"):
        omc_mpi.sample(model(lambda theta, rng: os._exit(3)), ranks=2)


def test_what_cannot_be_started_is_refused(monkeypatch):
    lock = threading.Lock()
    with pytest.raises(omc_mpi.InputError, match="Put the model in a file"):
        omc_mpi.sample(omc_mpi.Model(lambda theta, rng: [lock.locked()], {"x": Normal()}, [1.0]), ranks=2)
    with pytest.raises(omc_mpi.InputError, match="whole number"):
        sample(ranks=0)
    with pytest.raises(omc_mpi.InputError, match="not both"):
        sample(ranks=2, comm=object())
    monkeypatch.setenv("PMI_SIZE", "3")
    with pytest.raises(omc_mpi.InputError, match="Leave out `ranks`"):
        sample(ranks=2)


def test_open_mpi_s_refusal_of_root_gets_a_cure_that_python_can_follow(tmp_path, monkeypatch):
    launcher = tmp_path / "mpiexec"
    launcher.write_text('#!/bin/sh\n[ "$1" = --version ] && echo "Report bugs to www.open-mpi.org" || exit 1\n')
    launcher.chmod(0o755)
    monkeypatch.setattr("omc_mpi.runtime.local.caller._find_launcher", lambda: str(launcher))
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.delenv("OMPI_ALLOW_RUN_AS_ROOT", raising=False)
    with pytest.raises(omc_mpi.InputError, match='os.environ.update.OMPI_ALLOW_RUN_AS_ROOT="1", OMPI_ALLOW_RUN_AS'):
        omc_mpi.sample("exponential", particles=20, ranks=2)
