"""Outputs that cannot be written, full disks and locks."""

import errno
import fcntl
import os
import resource
import socket
import subprocess
import threading
from pathlib import Path

import pytest

import omc_mpi
from omc_mpi.checkpoint import archive, lock
from omc_mpi.checkpoint.inspection import inspect_run
from omc_mpi.files import replacing
from tests.runtime.harness import ALONE, Mpi, assert_result_is, run, sample, saved_files, snapshot, started
from tests.runtime.rigged import calls

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture
def no_locks(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(fcntl, "flock", refuse)


@pytest.fixture
def limit_file_size():
    """Writes beyond the limit fail, as on a full disk."""
    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    yield lambda size: resource.setrlimit(resource.RLIMIT_FSIZE, (soft if size is None else size, hard))
    resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("missing/out.nc", "does not exist"),
        ("folder", "not a file"),
        ("taken.nc", "--overwrite"),
        ("n" * 250, "too long"),
    ],
    ids=lambda text: text[:15],
)
def test_an_unusable_output_is_refused_before_any_simulation(output, cause):
    Path("folder").mkdir()
    Path("taken.nc").write_text("mine")
    with pytest.raises(omc_mpi.InputError, match=cause):
        sample(output=output)
    assert calls() == 0 and Path("taken.nc").read_text() == "mine"


def test_a_read_only_folder_is_refused_before_any_simulation():
    Path("folder").mkdir(mode=0o555)
    # Root writes anywhere, unless it gives up that right.
    user = Mpi(["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]) if os.geteuid() == 0 else ALONE
    assert "Permission denied" in run(user, output="folder/out.nc", expect=2)
    assert calls() == 0


@pytest.mark.parametrize("interval", [60, 0.02])
def test_a_full_disk_spoils_nothing(fresh, limit_file_size, interval):
    sample()
    before = saved_files()
    with pytest.raises(omc_mpi.RunError, match="Cannot write .*part.*Free some space"):
        sample(
            {"at": calls() + 100, "do": limit_file_size, "arguments": [40_000]},
            particles=2000,
            checkpoint_every=interval,
        )
    limit_file_size(None)
    after = saved_files()
    assert all(after[name] == before[name] for name in before if name.endswith((".nc", ".part")))
    assert not list(Path().rglob("*.tmp"))
    sample(particles=2000)
    assert_result_is(fresh(particles=2000))


def test_a_disk_too_full_for_the_output(unbroken, limit_file_size):
    sample()
    old = Path("out.nc").read_bytes()
    limit_file_size(len(old) // 2)
    with pytest.raises(omc_mpi.RunError, match=r"Cannot write .*out\.nc: "):
        sample(smooth_weights=True)
    limit_file_size(None)
    assert Path("out.nc").read_bytes() == old
    assert snapshot().state == "failed"


def test_a_second_live_run_is_refused_and_a_dead_one_is_no_obstacle(unbroken):
    with started(ALONE, {"at": 500, "do": "hang"}) as process:
        process.await_file("hanging")
        with pytest.raises(omc_mpi.InputError, match=f"Another run .* {process.pid}"):
            sample(overwrite=True)
    sample()
    assert_result_is(unbroken)


def test_the_same_without_file_locks(unbroken, no_locks):
    test_a_second_live_run_is_refused_and_a_dead_one_is_no_obstacle(unbroken)


def test_an_owner_on_another_host_is_known_by_its_pulse(monkeypatch):
    def beat():
        while not dead.wait(0.01):
            os.utime("lock")

    Path("lock").write_text(f"not-{socket.gethostname()} 1\n")
    dead = threading.Event()
    (heart := threading.Thread(target=beat, daemon=True)).start()
    assert lock.is_held(Path())
    dead.set()
    heart.join()
    monkeypatch.setattr(lock, "SILENCE", 0.3)
    with lock.holding(Path()):
        assert Path("lock").read_text().split() == [socket.gethostname(), str(os.getpid())]


def test_links_and_pipes_are_written_through():
    Path("link").symlink_to("target")
    os.mkfifo("pipe")
    with subprocess.Popen(["cat", "pipe"], stdout=subprocess.PIPE) as reader:
        for name in ("pipe", "link"):
            with replacing(Path(name)) as aside:
                aside.write_text("text")
        assert reader.stdout.read() == Path("target").read_bytes() == b"text"
    assert Path("link").is_symlink() and Path("pipe").is_fifo()


def test_a_checkpoint_of_format_version_1_opens_whole():
    saved = inspect_run(SAMPLES / "checkpoint-1" / "stopped.nc", pytest.fail)
    written = omc_mpi.load(SAMPLES / "checkpoint-1" / "stopped.nc")
    assert saved.state == "stopped" and saved.simulations == written.simulations
    assert saved.posterior.theta.tolist() == written.theta.tolist()
    assert saved.posterior.log_weights.tolist() == written.log_weights.tolist()
    files = [path for path in (SAMPLES / "checkpoint-1").glob("*/*") if path.name != "lock"]
    assert any(content.get("journals") for content in [*map(archive.read, files)])
