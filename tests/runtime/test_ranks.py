"""Launchers, communicators, and what each rank loads and does."""

import contextlib
import json
import sys
from pathlib import Path

import pytest

from benchmarks.support.launching import ROOT
from tests.runtime.harness import (
    ALONE,
    OPTIONS,
    Mpi,
    assert_result_is,
    is_gone,
    mpich,
    open_mpi,
    rank_pids,
    run,
    sample,
    sample_until,
    started,
    wait_for,
)

SCRIPT = f"""
import json, os, sys
import numpy  # Before omc_mpi, as in most users' scripts.
sys.path.insert(0, {str(ROOT)!r})
import omc_mpi
from tests.runtime import rigged
options = {OPTIONS!r}

def tell(value):
    with open(f"told{{rigged.RANK}}.json", "w") as file:
        json.dump(value, file)
"""
NO_THREAD_SETTINGS = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"])


def run_script(mpi, lines, **keywords):
    """What each rank told."""
    Path("script.py").write_text(SCRIPT + lines)
    run(mpi, program=["script.py"], **keywords)
    return [json.loads(path.read_text()) for path in sorted(Path().glob("told*.json"))]


@pytest.fixture(scope="module")
def told_by_three(tmp_path_factory):
    """One launch for several tests: for each part of the script, what each rank found."""
    lines = """
from mpi4py import MPI
from omc_mpi.cli.main import main
from omc_mpi.runtime.process.communicator import connect
found = {}

assert main(["run", "--particles", "300"]) == 0
heavy = ("scipy.stats", "netCDF4", "matplotlib", "jax", "sklearn", "xarray")
found["imports"] = [name for name in heavy if name in sys.modules]

assert main(["run", *sys.argv[1:]]) == 0
found["output"] = os.path.abspath("out.nc")

team = rigged.RANK // 2
comm = MPI.COMM_WORLD.Split(team)
request = comm.isend("the user's own message", comm.rank)
found["team"] = omc_mpi.sample(rigged.make(), **options, seed=team, comm=comm).weights.tolist()
assert comm.recv() == "the user's own message"
request.wait()

large = numpy.arange(3_000_000) * rigged.RANK
found["large"] = int(connect().decide({"large": large}, lambda reports: reports[1])["large"].sum())
tell(found)
"""
    with contextlib.chdir(tmp_path_factory.mktemp("three")):
        told = run_script(mpich(3), lines, particles=2)
        assert Path("log").read_text().count("mcse(mean)") == 2  # One table for each command, not for each rank.
    return {part: [found[part] for found in told] for part in told[0]}


def test_more_ranks_than_particles(fresh, told_by_three):
    assert_result_is(fresh(particles=2), told_by_three["output"][0])


def test_sample_on_sub_communicators(fresh, told_by_three):
    assert told_by_three["team"] == [fresh(seed=seed).weights.tolist() for seed in (0, 0, 1)]


def test_only_rank_0_imports_heavy_libraries(told_by_three):
    leader, *followers = told_by_three["imports"]
    assert "netCDF4" in leader and followers == [[], []]


def test_a_large_report_arrives_whole(told_by_three):
    assert told_by_three["large"] == [sum(range(3_000_000))] * 3


def test_the_main_job_continues_under_open_mpi(unbroken):
    sample_until(unbroken.simulations // 2)
    log = run(open_mpi(2), program=[ROOT / "run_omc.py"])
    assert "2 ranks" in log and "Continuing" in log
    assert_result_is(unbroken)


def test_one_rank_of_three_fails_later():
    log = run(mpich(3), {"at": 500, "rank": 1, "do": "fail_outside_the_evaluator"}, expect=1)
    assert log.count("Traceback") == 1 and "rank 1 of 3" in log and "the rigged failure" in log
    wait_for(lambda: all(map(is_gone, rank_pids())))


def test_one_rank_of_three_fails_in_loading():
    Path("model.py").write_text(SCRIPT + "assert rigged.RANK != 2, 'no licence here'\nmodel = rigged.model()")
    log = run(mpich(3), model="model.py", expect=1)
    assert log.count("Traceback") == 1 and "rank 2 of 3" in log and "no licence here" in log
    assert not list(Path().glob("out.nc*"))


def test_ranks_that_build_different_models_are_refused():
    Path("model.py").write_text(SCRIPT + "model = rigged.make(observed=rigged.RANK)")
    assert run(mpich(2), model="model.py", expect=2).count("differ in the observed data") == 1


def test_a_launcher_of_another_mpi_is_refused():
    log = run(environment={"OMPI_COMM_WORLD_SIZE": "4"}, expect=2)
    assert "OMPI_COMM_WORLD_SIZE=4" in log and "MPI4PY_LIBMPI" in log and "Traceback" not in log
    assert [path.name for path in Path().iterdir()] == ["log"]


@pytest.mark.parametrize("variables", [{"PALS_RANKID": "2"}, {"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "3"}])
def test_a_foreign_launcher_that_gives_no_size_is_refused(variables):
    assert "3 or more processes (PALS_" in run(environment=variables, expect=2)


def test_open_mpis_launcher_with_mpichs_library_is_refused():
    assert "in use (MPICH)" in run(open_mpi(2), environment={"MPI4PY_LIBMPI": None}, expect=2)


def test_without_an_mpi_library(unbroken):
    missing = {"MPI4PY_LIBMPI": "/nowhere/libmpi.so"}
    assert "no MPI library" in run(environment=missing | {"PMI_SIZE": "2"}, expect=2)
    run(environment=missing)
    assert_result_is(unbroken)


@pytest.mark.parametrize(
    ("given", "threads", "hidden"), [(None, 1, []), ("2", 2, []), (None, 1, ["PMI_SIZE", "MPI_LOCALNRANKS"])]
)
def test_blas_threads(given, threads, hidden):
    lines = """
from threadpoolctl import threadpool_info

def look():
    tell([max(pool["num_threads"] for pool in threadpool_info()), len(os.sched_getaffinity(0))])

omc_mpi.sample(rigged.make(at=100, do=look), **options)
"""
    mpi = (
        Mpi([mpich(2).command[0], "-pmi-port", *mpich(2).command[1:], "env", *(f"-u{name}" for name in hidden)])
        if hidden
        else mpich(2)
    )
    told = run_script(mpi, lines, environment=NO_THREAD_SETTINGS | {"OMP_NUM_THREADS": given})
    assert [seen == min(threads, cores) for seen, cores in told] == [True, True], told


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("held", [0, 1])
def test_a_waiting_rank_sleeps(held):
    def naps():
        status = Path(f"/proc/{rank_pids()[1 - held]}/status").read_text()
        return int(status.partition("\nvoluntary_ctxt_switches:")[2].split()[0])

    with started(mpich(2), {"at": 100, "rank": held, "do": "hang"}) as process:
        process.await_file("hanging")
        before = naps()
        wait_for(lambda: naps() > before + 100)  # A rank that spins never gives up the processor by itself.


def test_progress_is_a_bar_only_on_a_terminal(capsys):
    lines = """
import pty, termios, time
shown = bytearray()

def read(terminal):
    termios.tcsetwinsize(terminal, (24, 80))
    shown.extend(chunk := os.read(terminal, 4096))
    return chunk

if not os.isatty(2):
    pty.spawn([sys.executable, "script.py"], read)
    tell(shown.decode())
else:
    omc_mpi.sample(rigged.make(at=2000, do=time.sleep, arguments=[0.01], times=30), **options | {"particles": 1000})
"""
    (shown,) = run_script(ALONE, lines)
    assert "round1:" in shown and "%|" in shown and "/1000" in shown and "Round 2" in shown
    sample()
    assert "%|" not in capsys.readouterr().err
