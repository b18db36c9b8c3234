"""One run, from start to end, on every rank."""

import contextlib
import os
import traceback
from typing import Any, NamedTuple

from omc_mpi.checkpoint import compatibility
from omc_mpi.errors import InputError, RunError
from omc_mpi.runtime.follower import follow
from omc_mpi.runtime.job import Job, fetch_observed, make_job
from omc_mpi.runtime.leader import Outcome, lead
from omc_mpi.runtime.process import launcher
from omc_mpi.runtime.process.children import briefing_workers
from omc_mpi.runtime.process.communicator import Communicator, connect
from omc_mpi.runtime.process.stopping import Stopper
from omc_mpi.simulation.external.processes import dismiss_watchdog

EXIT_STOPPED = 75


class Trouble(NamedTuple):
    message: str
    trace: str


def run(options: dict[str, Any], comm: Any = None, share: bool = True) -> Outcome:
    """Collective. Every rank raises the same error, or gets the outcome: with its posterior if `share`."""
    dismiss_watchdog()  # Left by an earlier model, it would pass for a child of this one's simulator.
    stopper = Stopper()
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.chdir(os.curdir))  # The model may change folder; its caller must not notice.
        stack.enter_context(briefing_workers())
        if can_be_stopped(options):
            launcher.require_posix("A run with an output or a time limit")
            stack.enter_context(stopper.listening())
        ranks = stack.enter_context(contextlib.closing(connect(comm)))
        with ranks.ending_all_on_error():
            ending = _prepare(options, ranks)
            if isinstance(ending, Job):
                stopper.reclaim_signals()
                stopper.time_limit = ending.settings.time_limit
                ending = _lead(ending, ranks, stopper, share) if ranks.leads else follow(ending, ranks, stopper)
    if isinstance(ending, Exception):
        raise ending
    return ending


def can_be_stopped(options: dict[str, Any]) -> bool:
    """A run with nothing to save leaves signals to the program that called it."""
    return options.get("output") is not None or options.get("time_limit") is not None


def _prepare(options: dict[str, Any], ranks: Communicator) -> Any:
    """Each rank loads the model itself, so that it need not be picklable. Then they agree on how that went."""
    observed = ranks.decide(None, lambda _: _fetch(options.get("observed")))
    if isinstance(observed, InputError):
        return observed
    try:
        job = make_job(**options | ({} if observed is None else {"observed": observed}))
    except InputError as error:
        if ranks.size == 1:
            return error
        trace = "".join(traceback.format_exception(error.__cause__ or error))
        return ranks.decide(Trouble(str(error), trace), _verdict)
    return job if ranks.size == 1 else ranks.decide(compatibility.outline(job.model, job.settings), _verdict) or job


def _fetch(observed: Any) -> Any:
    """A file is read by rank 0 alone: it may be a pipe, or need netCDF4."""
    try:
        return fetch_observed(observed) if isinstance(observed, str | os.PathLike) else None
    except InputError as error:
        return InputError(str(error))


def _verdict(starts: list[Any]) -> Exception | None:
    failed = {rank: start for rank, start in enumerate(starts) if isinstance(start, Trouble)}
    for rank, (message, trace) in failed.items():
        if len(failed) == len(starts):
            return InputError(message)
        return RunError(f"rank {rank} of {len(starts)} failed to start, though other ranks did not:\n{trace}{message}")
    for rank, outline in enumerate(starts):
        if what := compatibility.disagreement(starts[0], outline):
            return InputError(
                f"Rank {rank} and rank 0 differ in {what}. Each rank builds the model for itself, so seed any "
                "random numbers that go into it, and give all ranks the same options."
            )
    return None


def _lead(job: Job, ranks: Communicator, stopper: Stopper, share: bool) -> Outcome | Exception:
    try:
        outcome = lead(job, ranks, stopper)
    except (InputError, RunError) as error:
        ranks.announce((InputError if isinstance(error, InputError) else RunError)(str(error)))
        return error
    ranks.announce(outcome if share else Outcome(None, outcome.stopped_by))
    return outcome
