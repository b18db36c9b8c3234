"""Reads that fail for a while, and locks that reach only one node."""

import errno
import fcntl
import os
import socket
from pathlib import Path

import pytest

import omc_mpi
from omc_mpi import files
from tests.runtime.harness import ALONE, assert_result_is, sample, sample_until, saved_files, snapshot, started
from tests.runtime.rigged import calls


@pytest.fixture
def fail_reads(monkeypatch):
    """Each file of the checkpoint, and its listing, fails so many times before it is read."""

    def arrange(number, times):
        def failing(read):
            def attempt(path, *arguments):
                if "checkpoint" in str(path) and os.path.exists(path) and failed.count(path) < times:
                    failed.append(path)
                    raise OSError(number, os.strerror(number))
                return read(path, *arguments)

            return attempt

        failed = []
        monkeypatch.setattr(Path, "read_bytes", failing(Path.read_bytes))
        monkeypatch.setattr(os, "listdir", failing(os.listdir))
        return failed

    monkeypatch.setattr(files, "PAUSES", (0, 0, 0))
    return arrange


@pytest.mark.parametrize("number", [errno.EIO, errno.ESTALE])
def test_a_failed_read_is_tried_again(unbroken, fail_reads, number, capsys):
    sample_until(unbroken.simulations - 20)
    failed = fail_reads(number, times=2)
    sample()
    assert {Path(path).suffix for path in failed} >= {".record", ".part", ".checkpoint"}
    assert "is damaged" not in capsys.readouterr().err and calls() == unbroken.simulations + 2
    assert_result_is(unbroken)


def test_reads_that_keep_failing_change_nothing(unbroken, fail_reads, monkeypatch):
    sample_until(unbroken.simulations - 20)
    before, here = saved_files(), Path.cwd()
    fail_reads(errno.EIO, times=100)
    with pytest.raises(omc_mpi.RunError, match="Cannot read .* Repeat the command"):
        sample()
    monkeypatch.undo()
    monkeypatch.chdir(here)
    assert saved_files() == before


def test_a_run_that_holds_the_gil_on_another_node_is_seen_to_live(monkeypatch):
    with started(ALONE, {"at": 500, "do": "hang_holding_the_gil", "times": 2}) as process:
        process.await_file("hanging")
        monkeypatch.setattr(fcntl, "flock", lambda *_: None)
        monkeypatch.setattr(socket, "gethostname", lambda: "another-node")
        assert snapshot().state == "running"
        with pytest.raises(omc_mpi.InputError, match="Another run"):
            sample()
