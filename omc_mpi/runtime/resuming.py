"""Beginning a run, or continuing or extending the one on disk."""

import dataclasses
from dataclasses import dataclass

from omc_mpi.checkpoint import compatibility, records
from omc_mpi.checkpoint.folder import Checkpoint
from omc_mpi.checkpoint.identity import Identity, SavedRun
from omc_mpi.checkpoint.state import RunState
from omc_mpi.checkpoint.upgrading import upgrade
from omc_mpi.errors import InputError, NewerRelease
from omc_mpi.files import ASIDE_SUFFIX
from omc_mpi.methods import METHODS, method_class
from omc_mpi.model.data.names import listing
from omc_mpi.model.kept import KeptForm
from omc_mpi.results import findings
from omc_mpi.runtime import keeping, predicting
from omc_mpi.runtime.checking import later_checks
from omc_mpi.runtime.first_checks import FirstChecks
from omc_mpi.runtime.job import Job
from omc_mpi.runtime.process.communicator import Communicator
from omc_mpi.runtime.process.stopping import Stopper
from omc_mpi.runtime.progress import Log
from omc_mpi.simulation.checks.preflight import Preflight
from omc_mpi.simulation.checks.recheck import Difference, Recheck

AFRESH = "Choose another --output, or start afresh with --overwrite."
TRUSTED = str(findings.TRUSTED())


@dataclass(frozen=True)
class OpenRun:
    checks: Preflight
    state: RunState
    closed: bool = False
    """Finished by other code or another processor, whose choices need not be ours. It is left exactly as it is.
    So is any finished run that has or wants a predictive, which may have taken what was left of its budget."""


def with_saved_default(job: Job, saved: SavedRun | None) -> Job:
    """The default method depends on the release and on further ε rounds. A run keeps the one that it began with."""
    method = saved.identity.settings["method"] if saved else None
    if method in ("omc", "auto") and (job.settings.method == "auto" or not job.method_given):
        return job.with_method(method)
    return job


def open_run(
    job: Job,
    identity: Identity,
    saved: SavedRun | None,
    checkpoint: Checkpoint,
    comm: Communicator,
    stopper: Stopper,
    log: Log,
) -> OpenRun:
    """Nothing is deleted or changed until the model has passed its checks."""
    run = (
        _continue(job, identity, saved, checkpoint, stopper, log)
        if saved
        else _begin(job, identity, checkpoint, comm, stopper, log)
    )
    if not run.closed:
        checkpoint.save("run", records.encode(SavedRun(identity, run.checks)))
        run.state.counts["preflight"] = [run.checks.simulations, 0, run.checks.derivatives]
    return run


def _begin(
    job: Job, identity: Identity, checkpoint: Checkpoint, comm: Communicator, stopper: Stopper, log: Log
) -> OpenRun:
    if not job.overwrite and checkpoint.files(".part"):
        raise InputError(f"Nothing in {checkpoint.folder} says which run it is from. Use --overwrite.")
    checks = FirstChecks(job, identity.source, checkpoint, comm, stopper, log).run()
    KeptForm.of(checks.kept).require_room(job.settings.particles)
    checkpoint.clear()
    return OpenRun(checks, RunState(first_revision=identity.revision, kept_shapes=_kept_shapes(checks)))


def _continue(
    job: Job, identity: Identity, saved: SavedRun, checkpoint: Checkpoint, stopper: Stopper, log: Log
) -> OpenRun:
    old, method = saved.identity, saved.identity.settings["method"]
    if method not in METHODS or old.revision > method_class(method).revision:
        raise NewerRelease(checkpoint.folder, f"revision {old.revision} of {method}", old.release)
    state = checkpoint.load_as(RunState, "account") or RunState(first_revision=old.revision)
    state.kept_shapes = _kept_shapes(saved.checks)
    if changed := compatibility.changes(old, identity, job.model.prior, state):
        raise _another_run(job, "; ".join(changed))
    with stopper.ending_on_signal():
        again = later_checks(job, saved.checks)
    moved = old.processor != identity.processor
    trusted = _needs_trust(job, again.difference, moved and old.source == identity.source != "")
    again = _with_kept_values_checked(job, again, state)
    upgraded = (old.release, old.revision) != (identity.release, identity.revision)
    log.info(f"Continuing from {checkpoint.folder}.")
    keeping.tell_of_changes(job.model, state, log)
    final = moved or upgraded or state.unrepeatable or job.settings.predictive or predicting.has_begun(state)
    if state.status == "finished" and old.settings == identity.settings and final and not job.makes_table:
        return OpenRun(saved.checks, state, closed=True)

    if upgraded:
        log.always(
            f"It was saved by omc-mpi {old.release}, with revision {old.revision} of {method}; this is revision "
            f"{identity.revision}. Finished particles are kept, and the log names any work that is done again."
        )
        if old.jacobian and saved.checks.jacobians is None:
            log.always("That release did not record the model's jacobian. If it has changed since, use --overwrite.")
    if (moved and old.processor) or again.difference is not Difference.NONE:
        log.always(
            "Note: this processor, or a library, may round differently from the last. The posterior is as good, but "
            "need not equal an unbroken run's bit for bit."
        )
        state.unrepeatable = True
    if state.unrepeatable:  # Otherwise the budget's reserve pays, so that a restart leaves the result the same.
        state.write_off([again.simulations, 0, 0])
    if trusted and TRUSTED not in state.lasting_warnings:
        state.lasting_warnings.append(TRUSTED)
    for path in checkpoint.files(ASIDE_SUFFIX):
        path.unlink()
    counts = state.earlier | state.counts
    if state.status == "running" or predicting.has_begun(state):  # A killed run never booked its last stage.
        counts |= {entry.name: checkpoint.tally(entry).counts() for entry in state.readable[-1:]}
    state = dataclasses.replace(state, earlier=counts, status="running")
    upgrade(checkpoint, old, state, log.always)
    checkpoint.save("account", records.encode(state))
    return OpenRun(again.checks, state.rewound())


def _kept_shapes(checks: Preflight) -> dict[str, list[int]]:
    return {name: list(values.shape[1:]) for name, values in checks.kept.items()}


def _with_kept_values_checked(job: Job, again: Recheck, state: RunState) -> Recheck:
    """New particles must not keep something else under the names that the saved ones have."""
    keeping.require_own_names(job, state)
    if not keeping.may_keep(state.method or job.settings.method):
        return again
    KeptForm.of(again.checks.kept).require_room(job.settings.particles)
    by_value = again.difference is Difference.NONE and not job.trust_simulator
    changed = keeping.changed_names(again.checks.kept, again.kept, by_value=by_value)
    if changed:
        raise InputError(
            f"{job.output} belongs to a different run. Changed: what the simulator returns as {listing(changed)}, "
            f"which that run keeps. To continue, return it as before. Or else: {AFRESH}"
        )
    return dataclasses.replace(again, checks=dataclasses.replace(again.checks, kept=again.kept))


def _needs_trust(job: Job, difference: Difference, only_the_processor_differs: bool) -> bool:
    """Refuses a difference that rounding does not explain, unless the user vouches for the model."""
    if difference in (Difference.NONE, Difference.ROUNDING):
        return False
    if difference is Difference.CHAOS and only_the_processor_differs:
        return False
    if job.trust_simulator:
        return True
    what = "the model's jacobian" if difference is Difference.JACOBIAN else "the simulator's behaviour"
    caveat = "It is so sensitive that another processor's rounding could do that too. " * (
        difference is Difference.CHAOS
    )
    raise InputError(
        f"{job.output} belongs to a different run. Changed: {what}. {caveat}If only the machine or its libraries "
        f"changed, add --trust-simulator to continue. If the model did: {AFRESH}"
    )


def _another_run(job: Job, changed: str) -> InputError:
    return InputError(
        f"{job.output} belongs to a different run. Changed: {changed}. Only more --particles, more --budget and "
        f"further ε rounds can be added. {AFRESH}"
    )
