"""The batch scripts, edited as a user would, on the real SLURM that `make test-slurm` starts."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.support.launching import MPIRUN, ROOT
from tests.runtime.harness import arguments, assert_result_is, intel_mpi, open_mpi, snapshot, wait_for

pytestmark = pytest.mark.slurm

LAUNCHERS = ["srun", "mpich", "open-mpi", "intel-mpi"]
HANG_ONCE = {"at": 1500, "do": "hang_in_first_start"}
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")


@pytest.fixture(autouse=True)
def only_the_local_slurm():
    assert os.environ.get("OMC_MPI_TEST_SLURM"), "Use `make test-slurm`: these jobs must not reach a real cluster."


def submit(name, launcher="srun", rig=None, sbatch=(), **lines):
    """Submit a script whose settings at the top are replaced by `lines`, and return the job's number."""
    environment = os.environ | {
        "RIG": json.dumps(rig or {}),
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    }
    lines = {"OPTIONS": arguments()} | lines
    if launcher == "mpich":
        lines["LAUNCH"] = [str(MPIRUN), "-n", "2"]
    elif launcher != "srun":
        mpi = {"open-mpi": open_mpi, "intel-mpi": intel_mpi}[launcher](2)
        lines["LAUNCH"], environment = mpi.command, environment | mpi.environment
    script = (ROOT / "jobs" / f"{name}.sbatch").read_text()
    for variable, words in lines.items():
        value = f"({shlex.join(words)})" if isinstance(words, list) else words
        script, found = re.subn(f"(?m)^{variable}=.*", f"{variable}={value}", script)
        assert found == 1
    Path("job.sbatch").write_text(script)
    small = ["--nodes=1", "--ntasks=2", "--ntasks-per-node=2"]
    return slurm("sbatch", "--parsable", *small, *sbatch, "job.sbatch", env=environment)


def slurm(*command, env=None):
    return subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout.strip()


def ending(job):
    """The state, exit code and restarts of the job, or of each task of an array, once it has left the queue."""

    def described():
        lines = slurm("scontrol", "--oneliner", "show", "job", job).splitlines()
        tasks = [dict(re.findall(r"(\w+)=(\S*)", line)) for line in lines]
        return [(task["JobState"], int(task["ExitCode"].split(":")[0]), int(task["Restarts"])) for task in tasks]

    wait_for(lambda: all(state in ENDED for state, _, _ in described()))
    return described()


def logs():
    return "".join(path.read_text() for path in Path().glob("slurm-*.out"))


def warn_when_hanging(job):
    wait_for(Path("hanging").exists)
    slurm("scancel", "--batch", "--signal=USR1", job)


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_the_main_job_saves_on_the_warning_and_continues_when_submitted_again(unbroken, launcher):
    job = submit("multi-node", launcher, HANG_ONCE)
    warn_when_hanging(job)
    assert ending(job) == [("FAILED", 75, 0)], logs()
    assert ending(submit("multi-node", launcher)) == [("COMPLETED", 0, 0)], logs()
    assert logs().count("particles, 2 ranks") == 2
    assert_result_is(unbroken)


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_job_is_signalled_requeued_and_finished(unbroken, launcher):
    if launcher == "srun":  # SLURM's own warning, which is slow to come.
        job = submit("requeue", launcher, HANG_ONCE, sbatch=["--time=6:30"])
    else:
        warn_when_hanging(job := submit("requeue", launcher, HANG_ONCE))
    assert ending(job) == [("COMPLETED", 0, 1)], logs()
    assert "Stopped by SIGUSR1" in logs() and "Continuing" in logs()
    assert_result_is(unbroken)


def test_a_failed_job_is_not_requeued():
    job = submit("requeue", rig={"at": 500, "rank": 1, "do": "fail_outside_the_evaluator"})
    ((state, code, restarts),) = ending(job)
    assert (state, restarts) == ("FAILED", 0) and code != 75 and "the rigged failure" in logs()


def test_a_rank_that_dies_ends_the_job():
    job = submit("requeue", rig={"at": 500, "rank": 1, "do": "raise_signal", "arguments": ["SIGKILL"]})
    ((state, code, restarts),) = ending(job)
    assert state != "COMPLETED" and code != 75 and restarts == 0 and snapshot().state == "killed"


def test_a_cancelled_job_saves_and_is_not_requeued():
    job = submit("requeue", rig=HANG_ONCE)
    wait_for(Path("hanging").exists)
    slurm("scancel", job)
    ((state, _, restarts),) = ending(job)
    assert (state, restarts) == ("CANCELLED", 0)
    assert snapshot().simulations > 1000


def test_requeueing_has_an_end():
    warn_when_hanging(job := submit("requeue", rig=HANG_ONCE, MOST_RESTARTS="0"))
    assert ending(job) == [("FAILED", 75, 0)] and "Not requeued" in logs()


def test_overwrite_is_refused_in_a_job_that_restarts():
    assert ending(submit("requeue", OPTIONS=[*arguments(), "--overwrite"])) == [("FAILED", 2, 0)]


@pytest.mark.parametrize("name", ["multi-node", "requeue", "array"])
def test_cpus_per_task_reach_the_ranks(name):
    show_step = ["srun", "--exact", "sh", "-c", "scontrol show step $SLURM_JOB_ID.$SLURM_STEP_ID", "sh"]
    job = submit(name, sbatch=["--cpus-per-task=3", "--ntasks-per-node=1", "--ntasks=1", "--array=0"], LAUNCH=show_step)
    assert ending(job) == [("COMPLETED", 0, 0)] and " CPUs=3 " in logs(), logs()


def test_srun_without_mpi_is_refused():
    assert ending(submit("multi-node", LAUNCH=["srun", "--mpi=none"])) == [("FAILED", 2, 0)]
    assert "srun --mpi=pmi2" in logs() and not list(Path().glob("out.nc*"))


def test_an_array_over_seeds(fresh):
    assert ending(submit("array", sbatch=["--array=0-1"])) == [("COMPLETED", 0, 0)] * 2, logs()
    for seed in (0, 1):
        assert_result_is(fresh(seed=seed), f"results/seed-{seed}.nc")


def test_an_array_over_observations(fresh):
    files = {"day one.txt": 0.5, "day two.txt": 2.0}
    for name, value in files.items():
        Path(name).write_text(f"{value}\n")
    job = submit("array", "mpich", sbatch=["--array=0-2"], OBSERVATIONS=list(files))
    assert sorted(ending(job)) == [("COMPLETED", 0, 0), ("COMPLETED", 0, 0), ("FAILED", 2, 0)], logs()
    for task, (name, value) in enumerate(files.items()):
        assert_result_is(fresh({"observed": value}), f"results/{task}-{Path(name).stem}.nc")
