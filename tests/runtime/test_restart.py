"""Kills, crashes and damaged files lose little, and change nothing."""

import json
import os
import random
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import omc_mpi
from omc_mpi.checkpoint import archive
from omc_mpi.checkpoint.parts import Part
from omc_mpi.numerics.sequences import make_points
from omc_mpi.results.status import Status
from omc_mpi.runtime.work import worker
from tests.runtime.harness import (
    ALONE,
    arguments,
    assert_result_is,
    assert_same_particles,
    mpich,
    run,
    sample,
    sample_until,
    saved_files,
    snapshot,
    started,
    wait_for,
)
from tests.runtime.rigged import calls

FOLDER = Path("out.nc.checkpoint")
RECHECK = 4
"""At most this many simulations check, at each restart, that the model is the same."""
RUN_FOR_EACH_RIG = """
import os, sys
import netCDF4
from omc_mpi.cli.main import main

for os.environ["RIG"] in sys.stdin:
    if (pid := os.fork()) == 0:
        os._exit(main(["run", *sys.argv[1:]]))
    print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), flush=True)
"""
"""Each run is a process of its own, but the imports are paid for once."""


@pytest.mark.long
def test_sigkill_at_twenty_random_moments(unbroken):
    chance, torn = random.Random(0), set()
    often = {"checkpoint_every": 2e-3}  # Saving all the time puts most kills in the middle of a write.
    command = [sys.executable, "-c", RUN_FOR_EACH_RIG, *arguments(**often)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as runner:
        for kill, share in enumerate(sorted(chance.uniform(0, 0.8) for _ in range(20))):
            rig = {"at": share * unbroken.simulations, "do": "kill_soon", "arguments": [chance.uniform(0, 0.005)]}
            rig["times"] = 10**9
            if kill % 10 == 3:
                run(mpich(2), rig, expect="failure", **often)
            else:
                print(json.dumps(rig), file=runner.stdin, flush=True)
                assert int(runner.stdout.readline()) == -signal.SIGKILL
            torn.update(FOLDER.glob("*.tmp"))
            assert snapshot().state == "killed"
    assert torn
    assert "is damaged" not in run()
    assert_result_is(unbroken)
    assert calls() < 2 * unbroken.simulations
    assert not list(Path().rglob("*.tmp"))


def test_kill_while_the_output_is_written(unbroken):
    sample(seed=1)
    old = Path("out.nc").read_bytes()
    script = """if True:
        import os, sys
        from omc_mpi.cli.main import main
        sys.addaudithook(lambda event, names: event == "os.rename" and str(names[1]).endswith(".nc") and os._exit(9))
        main(["run", "--overwrite", *sys.argv[1:]])"""
    run(program=["-c", script], expect=9)
    assert Path("out.nc").read_bytes() == old
    assert snapshot().state == "killed"
    sample()
    assert_result_is(unbroken)
    assert not list(Path().rglob("*.tmp"))


@pytest.mark.long
def test_four_ranks_then_two_then_seven(unbroken):
    for ranks, share in [(4, 0.4), (2, 0.8)]:
        rig = {"at": share * unbroken.simulations, "do": "raise_signal", "arguments": ["SIGUSR1"]}
        run(mpich(ranks), rig, expect=75)
    run(mpich(7))
    assert_result_is(unbroken)
    assert calls() <= unbroken.simulations + 2 * RECHECK


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_stop_at_any_call_repeats_no_simulation(fresh, vectorized):
    rig = {"vectorized": vectorized}
    expected, stops = fresh(rig), 0
    while calls() < 0.7 * expected.simulations:
        sample_until(calls() + 97, rig)
        stops += 1
    sample(rig)
    assert_result_is(expected)
    assert expected.simulations <= calls() <= expected.simulations + stops * RECHECK


@pytest.mark.parametrize(("do", "times"), [("hang", 1), ("hang_in_compiled_code", 1), ("hang_holding_the_gil", 2)])
@pytest.mark.long
def test_work_is_saved_while_one_simulation_takes_minutes(unbroken, do, times):
    with started(ALONE, {"at": unbroken.simulations // 2, "do": do, "times": times}, checkpoint_every=0.2) as process:
        process.await_file("hanging")
        wait_for(lambda: snapshot().simulations == calls() - 1)
        assert snapshot().state == "running"
    sample()
    assert_result_is(unbroken)
    assert calls() <= unbroken.simulations + 1 + RECHECK


def cut_short(path):
    os.truncate(path, path.stat().st_size // 2)


def alter(path):
    content = bytearray(path.read_bytes())
    content[content.index(b"\x93NUMPY") + 130] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("damage", [cut_short, alter])
def test_only_a_damaged_files_particles_are_done_again(fresh, monkeypatch, capsys, damage):
    monkeypatch.setattr(worker, "PART_BYTES", 1)
    expected = sample(particles=1000)
    parts = sorted(FOLDER.glob("round1*.part"), key=lambda path: path.stat().st_size)
    assert len(parts) > 1
    cost = Part.unpacked(archive.read(parts[-1])).batches[0]["_spent"].sum(dtype=int)
    damage(parts[-1])
    before = calls()
    sample(particles=1000)
    assert f"{parts[-1].name} is damaged" in capsys.readouterr().err
    assert 0 < cost <= calls() - before <= cost + RECHECK
    assert_result_is(expected)
    sample(particles=1000)
    assert "is damaged" not in capsys.readouterr().err


def test_damaged_records_cost_nothing(unbroken, capsys):
    sample_until(unbroken.simulations // 2)
    for path in FOLDER.glob("*.record"):
        cut_short(path)
    sample()
    assert "run.record is damaged" in capsys.readouterr().err
    assert_result_is(unbroken)
    assert calls() <= unbroken.simulations + RECHECK


def test_work_of_an_unknown_run_is_neither_used_nor_deleted(unbroken):
    sample_until(unbroken.simulations // 2)
    parts = set(FOLDER.glob("*.part"))
    for path in FOLDER.glob("run.*"):
        cut_short(path)
    with pytest.raises(omc_mpi.InputError, match="--overwrite"):
        sample()
    assert set(FOLDER.glob("*.part")) == parts


@pytest.mark.parametrize(
    ("rig", "options", "named"),
    [
        ({"prior_sd": 2.001}, {}, "the prior of 'x'"),
        ({"observed": 1.001}, {}, "the observed data"),
        ({"shift": 0.001}, {}, "the simulator's behaviour"),
        ({}, {"seed": 1}, r"--seed \(from 0 to 1\)"),
        ({}, {"particles": 299}, "--particles"),
        ({}, {"epsilon": "0.5,0.02"}, r"--epsilon \(from 0.5,0.01 to 0.5,0.02\)"),
        ({}, {"starts": 2}, "--starts"),
        ({}, {"budget": 10_000}, "--budget"),
    ],
)
def test_a_changed_run_is_refused_by_name(unbroken, rig, options, named):
    sample_until(unbroken.simulations // 2)
    before = saved_files()
    with pytest.raises(omc_mpi.InputError, match=f"Changed: {named}"):
        sample(rig, **options)
    assert saved_files() == before


def test_overwrite_starts_afresh_and_keeps_the_users_files(unbroken):
    sample({"observed": 2})
    (FOLDER / "notes.txt").write_text("mine")
    sample(overwrite=True)
    assert_result_is(unbroken)
    assert (FOLDER / "notes.txt").exists()


@pytest.mark.parametrize(("vectorized", "ranks", "crashes"), [(False, None, 1), (True, 2, 2)])
@pytest.mark.long
def test_a_segfault_is_not_met_for_ever(fresh, vectorized, ranks, crashes):
    culprit = 290
    u = make_points("random", 1, 0, 1024).at(np.array([culprit]))[0, 0]
    rig = {"segfaults_at": u, "vectorized": vectorized}
    for _ in range(crashes):  # A vectorised call must crash once more to show which row it was.
        run(mpich(ranks), rig, expect="failure")
    assert snapshot().simulations > 0
    log = run(mpich(ranks), rig)
    assert "Segmentation fault" in log and "rigged.py" in log
    posterior, whole = omc_mpi.load("out.nc"), fresh({"vectorized": vectorized})
    assert any(f"u-index {culprit};" in warning for warning in posterior.warnings)
    assert list(posterior.index[posterior.status == Status.FAILED]) == [culprit]
    np.testing.assert_array_equal(posterior.theta[posterior.index != culprit], whole.theta[whole.index != culprit])


def test_a_child_that_dies_of_the_stop_signal_is_no_miss(unbroken):
    with pytest.raises(SystemExit):
        sample({"at": unbroken.simulations // 2, "do": "lose_child_to_signal"})
    sample()
    assert_result_is(unbroken)


def test_a_simulator_may_end_its_own_forked_helpers(unbroken):
    def end_a_helper():
        if (pid := os.fork()) == 0:
            signal.pause()
            os._exit(0)
        os.kill(pid, signal.SIGTERM)
        endings.append(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))

    endings = []
    assert_same_particles(sample({"at": 100, "do": end_a_helper, "times": 3}), unbroken)
    assert endings == [-signal.SIGTERM] * 3
