"""Beginning a run, or continuing or extending the one on disk."""

import dataclasses

from omc_mpi.checkpoint import identity
from omc_mpi.checkpoint.folder import Checkpoint
from omc_mpi.checkpoint.state import RunState
from omc_mpi.errors import InputError
from omc_mpi.files import ASIDE_SUFFIX
from omc_mpi.numerics.arrays import Plan
from omc_mpi.runtime.job import Job
from omc_mpi.runtime.process.stopping import Stopper
from omc_mpi.runtime.progress import Log
from omc_mpi.simulation.preflight import Preflight, preflight


def open_run(job: Job, facts: Plan, checkpoint: Checkpoint, stopper: Stopper, log: Log) -> tuple[Preflight, RunState]:
    """Nothing is deleted or changed until the model has passed its checks."""
    saved = None if job.overwrite else checkpoint.load("run")
    if saved is None:
        checks, state = _begin(job, checkpoint, stopper), RunState()
    else:
        checks, state = _continue(job, facts, saved, checkpoint, stopper)
        log.info(f"Continuing from {checkpoint.folder}.")
    checkpoint.save("run", facts | {f"preflight {name}": value for name, value in vars(checks).items()})
    state.counts["preflight"] = [checks.simulations, 0, checks.derivatives]
    return checks, state


def _begin(job: Job, checkpoint: Checkpoint, stopper: Stopper) -> Preflight:
    if not job.overwrite and checkpoint.files(".part"):
        raise InputError(f"Nothing in {checkpoint.folder} says which run it is from. Use --overwrite.")
    with stopper.ending_on_signal():
        checks = preflight(job.model, job.settings.seed, job.settings.budget)
    checkpoint.clear()
    return checks


def _continue(
    job: Job, facts: Plan, saved: Plan, checkpoint: Checkpoint, stopper: Stopper
) -> tuple[Preflight, RunState]:
    checks = Preflight(**{field.name: saved[f"preflight {field.name}"] for field in dataclasses.fields(Preflight)})
    earlier = RunState(**(checkpoint.load("account") or {}))
    changed = identity.changes(saved, facts, earlier)
    with stopper.ending_on_signal():
        if not changed and identity.simulator_changed(job.model, checks):
            changed = ["the simulator's behaviour"]
    if changed:
        raise InputError(
            f"{job.output} belongs to a different run. Changed: {'; '.join(changed)}. Only more --particles, more "
            "--budget and further ε rounds can be added. Choose another --output, or start afresh with --overwrite."
        )
    for path in checkpoint.files(ASIDE_SUFFIX):
        path.unlink()
    counts = earlier.earlier | earlier.counts
    if earlier.state == "running" and saved["settings"] != facts["settings"]:
        # A killed run never booked its last stage, and an extension may spend before it gets there.
        counts |= {entry["name"]: checkpoint.tally(entry).counts() for entry in earlier.readable[-1:]}
    return checks, RunState(earlier=counts, finished=earlier.finished)
