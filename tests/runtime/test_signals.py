"""Signals and the time limit, through real launchers."""

import signal
import sys
from pathlib import Path

import numpy as np
import pytest

import omc_mpi
from benchmarks.support.launching import ROOT
from omc_mpi.cli.main import main
from omc_mpi.settings import parse_seconds
from tests.runtime.harness import (
    ALONE,
    assert_result_is,
    assert_same_particles,
    is_gone,
    mpich,
    open_mpi,
    rank_pids,
    run,
    sample,
    sample_until,
    snapshot,
    started,
    wait_for,
)
from tests.runtime.rigged import calls

SLOW_IMPORT = """
import pathlib, sys, time

def pause(event, details):
    if event == "import" and details[0] == "numpy":
        pathlib.Path("importing").touch()
        while not pathlib.Path("released").exists():
            time.sleep(0.01)

sys.addaudithook(pause)
"""


def all_hang_in_the_last_round(unbroken):
    return {"at": unbroken.simulations - unbroken.rounds[-1].simulations // 2, "do": "hang"}


@pytest.mark.parametrize(
    ("mpi", "ranks", "name"),
    [
        (mpich, 2, "SIGUSR1"),
        (mpich, 2, "SIGTERM"),
        (mpich, 2, "SIGINT"),
        (open_mpi, 2, "SIGUSR1"),
    ],
)
def test_a_signal_saves_and_exits_75(unbroken, mpi, ranks, name):
    with started(mpi(ranks), all_hang_in_the_last_round(unbroken)) as process:
        process.await_file("hanging")
        process.send_signal(signal.Signals[name])
        assert process.finish() == 75, process.log
    assert f"Stopped by {name}" in process.log and "Traceback" not in process.log
    assert not omc_mpi.load("out.nc").complete
    assert_same_particles(snapshot().posterior, omc_mpi.load("out.nc"))
    sample()
    assert_result_is(unbroken)


def test_a_run_that_open_mpi_ends_on_sigterm_can_be_continued(unbroken):
    with started(open_mpi(2), all_hang_in_the_last_round(unbroken)) as process:
        process.await_file("hanging")
        process.terminate()
        assert process.finish() != 0
    wait_for(lambda: all(map(is_gone, rank_pids())))
    sample()
    assert_result_is(unbroken)


@pytest.mark.long
def test_a_signal_saves_even_if_compiled_code_never_returns(unbroken):
    with started(ALONE, {"at": unbroken.simulations // 2, "do": "hang_in_compiled_code"}) as process:
        process.await_file("hanging")
        process.terminate()
        wait_for(lambda: snapshot().simulations == calls() - 1)
        wait_for(lambda: process.terminate() or process.poll() is not None)  # It gives in to a user who insists.
    assert process.returncode == 128 + signal.SIGTERM
    assert snapshot().state == "killed"


@pytest.mark.parametrize(
    "program", [["-m", "omc_mpi", "run"], [ROOT / "run_omc.py"], [Path(sys.executable).with_name("omc-mpi"), "run"]]
)
def test_a_signal_during_the_imports(program):
    Path("sitecustomize.py").write_text(SLOW_IMPORT)
    with started(environment={"PYTHONPATH": "."}, program=program) as process:
        process.await_file("importing")
        process.send_signal(signal.SIGUSR1)
        Path("released").touch()
        assert process.finish() == 75, process.log
    assert calls() == 0


def test_a_signal_while_the_model_is_checked():
    with started(mpich(2), {"at": 1, "do": "hang"}) as process:
        process.await_file("hanging")
        assert snapshot().state == "running"
        process.send_signal(signal.SIGUSR1)
        assert process.finish() == 75, process.log
    assert not list(Path().glob("out.nc*"))


def test_times_are_read_as_slurm_writes_them():
    times = {
        "1-12": 129600,
        "1-12:30": 131400,
        "1-0:0:5": 86405,
        "59:30": 3570,
        "2:00:00": 7200,
        "90": 90,
        "1e-3": 0.001,
    }
    assert {text: parse_seconds("time-limit", text) for text in times} == times
    for text in ("-12", "1-", "1:2:3:4", "1:-5", "0:00", "1-2-3", "1..2:00"):
        with pytest.raises(omc_mpi.InputError, match="D-HH"):
            parse_seconds("time-limit", text)


def test_the_time_limit_breaks_off_a_long_simulation(unbroken):
    rig = {"at": unbroken.simulations // 10, "do": "hang_in_a_program"}
    assert "Stopped by the time limit" in run(ALONE, rig, time_limit=1, expect=75)
    sample()
    assert_result_is(unbroken)


def test_a_partial_posterior_does_not_favour_what_finished_first(fresh):
    options = {"starts": 1, "epsilon": "0.01", "particles": 2000}
    whole = fresh(**options)
    script = {"at": 0, "rank": 1, "do": "hang_after", "arguments": [whole.simulations // 4], "times": 10**9}
    with started(mpich(2), script, checkpoint_every=0.1, **options) as process:
        process.await_file("hanging")
        # Rank 0 finishes its whole block, and rank 1 about half of its own.
        wait_for(lambda: int(snapshot().progress.split()[1]) > 1000 and snapshot().simulations == calls() - 1)
        process.send_signal(signal.SIGUSR1)
        assert process.finish() == 75
    partial = omc_mpi.load("out.nc")
    assert len(partial.theta) < int(snapshot().progress.split()[1])
    np.testing.assert_array_equal(partial.theta, whole.theta[: len(partial.theta)])


def test_summary_of_a_running_killed_and_finished_run(unbroken, capsys):
    def summary():
        capsys.readouterr()
        assert main(["summary", "out.nc"]) == 0
        return capsys.readouterr().out

    with started(ALONE, all_hang_in_the_last_round(unbroken)) as process:
        process.await_file("hanging")
        before, running = calls(), summary()
    assert "running" in running and "ESS" in running
    assert "killed" in summary()
    assert calls() == before
    sample()
    assert "finished" in summary()


def test_sample_hands_the_signals_back():
    before = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)]
    sample_until(100)
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)] == before
    assert signal.set_wakeup_fd(-1) == -1
