"""The batch scripts, edited as a user would, on the real SLURM of two nodes that `make test-slurm` starts."""

import fcntl
import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.support.launching import MPIRUN, ROOT
from omc_mpi.runtime.work.orders import SLOW
from tests.runtime.harness import Mpi, arguments, assert_result_is, intel_mpi, open_mpi, snapshot, wait_for
from tests.runtime.rigged import calls
from tests.runtime.test_restart import RECHECK

pytestmark = pytest.mark.slurm

LAUNCHERS = ["srun", "mpich", "open-mpi", "intel-mpi"]
HANG_ONCE = {"at": 1500, "do": "hang_in_first_start"}
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL")
LINK = "eth0"
"""The nodes' only interface besides loopback, to which the other tests keep MPI."""


@pytest.fixture(autouse=True)
def cluster(tmp_path):
    """Tests mostly wait, so they may run side by side. One that harms a node takes this lock for itself."""
    assert os.environ.get("OMC_MPI_TEST_SLURM"), "Use `make test-slurm`: these jobs must not reach a real cluster."
    with open(Path(os.environ["OMC_MPI_TEST_SLURM"], "tests.lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_SH)
        yield lock
        slurm("scancel", f"--name={tmp_path}")  # What a failed test left running.


def over_the_link(launcher, ranks):
    if launcher == "open-mpi":
        return open_mpi(ranks, LINK)
    if launcher == "srun-pmix":
        settings = {"btl": "self,vader,tcp", "pml": "ob1", "btl_tcp_if_include": LINK}
        variables = {f"OMPI_MCA_{name}": value for name, value in settings.items()}
        return Mpi(["srun", "--mpi=pmix", "--wait=30"], open_mpi(ranks).environment | variables)
    if launcher == "intel-mpi":
        return intel_mpi(ranks, LINK)
    command = [] if launcher == "srun" else [str(MPIRUN), "-n", str(ranks)]
    return Mpi(command, dict.fromkeys(["HYDRA_IFACE", "FI_TCP_IFACE", "FI_SOCKETS_IFACE"], LINK))


def submit(name, launcher="srun", rig=None, sbatch=(), ranks=2, **lines):
    """Submit a script whose settings at the top are replaced by `lines`, and return the job's number."""
    mpi = over_the_link(launcher, ranks)
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    local_disk = f"{os.environ['OMC_MPI_TEST_SLURM']}/local"  # Launchers take it that TMPDIR is not shared.
    environment = os.environ | {"RIG": json.dumps(rig or {}), "PATH": path, "TMPDIR": local_disk} | mpi.environment
    lines = {"OPTIONS": arguments()} | ({"LAUNCH": mpi.command} if mpi.command else {}) | lines
    script = (ROOT / "jobs" / f"{name}.sbatch").read_text()
    for variable, words in lines.items():
        value = f"({shlex.join(words)})" if isinstance(words, list) else words
        script, found = re.subn(f"(?m)^{variable}=.*", f"{variable}={value}", script)
        assert found == 1
    Path("job.sbatch").write_text(script)
    both_nodes = ["--nodes=2", f"--ntasks={ranks}", f"--ntasks-per-node={ranks // 2}"]
    return slurm(
        "sbatch", "--parsable", f"--job-name={Path.cwd()}", *both_nodes, *sbatch, "job.sbatch", env=environment
    )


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


def lose_and_reboot(node):
    slurm(ROOT / "tests" / "with-slurm", "--cut-power", node)
    # SLURM would do this itself, after five minutes of silence.
    slurm("scontrol", "update", f"NodeName={node}", "State=DOWN", "Reason=Not responding")
    slurm(ROOT / "tests" / "with-slurm", "--boot", node)


def warn_when_hanging(job):
    wait_for(Path("hanging").exists)
    slurm("scancel", "--batch", "--signal=USR1", job)


def run_out_of_time(job):
    """Brings on SLURM's own warning, for which it looks twice a minute. The next start has time enough again."""
    wait_for(Path("hanging").exists)
    slurm("scontrol", "hold", job)  # It runs on, but does not start again.
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=5")
    wait_for(lambda: slurm("squeue", "--noheader", "--jobs", job, "--format=%T") not in ("RUNNING", "COMPLETING"))
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=60")
    slurm("scontrol", "release", job)


@pytest.mark.parametrize("launcher", ["srun", "srun-pmix"])
def test_ranks_on_two_nodes_talk_over_the_link(unbroken, launcher):
    """The simulator is slow enough for ranks to help each other, so that those messages cross the link too."""
    job = submit("multi-node", launcher, {"at": 0, "do": "note_connections", "nap": 1.2 * SLOW}, ranks=4)
    assert ending(job) == [("COMPLETED", 0, 0)], logs()
    hosts, ends = zip(*(json.loads(Path(f"connections{rank}.json").read_text()) for rank in range(4)), strict=True)
    assert hosts == ("node1", "node1", "node2", "node2")
    for remote in ends[2:]:  # One end of a connection is in this rank, and the other in rank 0.
        assert any(here[0] != there[0] and [there, here] in ends[0] for here, there in remote), ends
    assert calls() == unbroken.simulations
    assert_result_is(unbroken)


@pytest.mark.parametrize("launcher", ["srun", "intel-mpi"])
def test_the_other_node_takes_tasks_while_rank_0_is_in_a_simulation(fresh, launcher):
    options = {"particles": 1000, "epsilon": 0.01, "starts": 1}
    whole = fresh(**options)
    beyond_its_block = [int(0.8 * whole.simulations), False]
    rig = {"at": whole.simulations // 5, "rank": 0, "do": "wait_for_calls", "arguments": beyond_its_block}
    job = submit("multi-node", launcher, rig, OPTIONS=arguments(schedule="dynamic", **options))
    assert ending(job) == [("COMPLETED", 0, 0)], logs()
    assert_result_is(whole)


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
    job = submit("requeue", launcher, HANG_ONCE)
    (run_out_of_time if launcher == "srun" else warn_when_hanging)(job)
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
    job = submit(name, sbatch=["--cpus-per-task=3", "--nodes=1", "--ntasks=1", "--array=0"], LAUNCH=show_step)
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


@pytest.mark.parametrize(("rank", "name", "launcher"), [(0, "requeue", "srun"), (1, "multi-node", "mpich")])
def test_a_node_is_lost_in_mid_round(fresh, cluster, rank, name, launcher):
    """The first node has the batch script, the launcher and the lock. The second leaves rank 0 waiting."""
    whole = fresh(particles=1000)
    fcntl.flock(cluster, fcntl.LOCK_EX)
    rig = {"at": 0.4 * whole.simulations, "rank": rank, "do": "hang_in_first_start", "arguments": [20], "times": 21}
    job = submit(name, launcher, rig, OPTIONS=arguments(particles=1000, checkpoint_every=0.2))
    wait_for(Path("hanging").exists)
    # The other rank has finished its block, and everything is saved but the call that hangs.
    wait_for(lambda: 500 <= int(snapshot().progress.split()[1]) < 1000 and snapshot().simulations == calls() - 1)
    assert snapshot().progress.startswith("round1:")
    lose_and_reboot(f"node{rank + 1}")
    assert ending(job) == [("COMPLETED", 0, 1)], logs()
    assert logs().count("particles, 2 ranks") == 2 and "Continuing" in logs()
    assert_result_is(whole)
    assert calls() <= whole.simulations + 1 + RECHECK
