"""One calibration, from start to end, on every rank. Each rank makes whole inferences, alone."""

import contextlib
import json
import math
import os
import tempfile
import time
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

from omc_mpi.errors import InputError, RunError
from omc_mpi.files import replacing
from omc_mpi.runtime.execution import can_be_stopped
from omc_mpi.runtime.process import launcher
from omc_mpi.runtime.process.children import briefing_workers
from omc_mpi.runtime.process.communicator import Communicator, connect
from omc_mpi.runtime.process.stopping import Stopper
from omc_mpi.runtime.progress import LINE_EVERY, Log
from omc_mpi.validation.calibration import Calibration, as_json, assess
from omc_mpi.validation.ledger import PICTURE, REPORT, Ledger, Opening
from omc_mpi.validation.study import Study, difference, make_study
from omc_mpi.validation.trial import Trial, discard, run_of, try_dataset
from omc_mpi.version import __version__


class Outcome(NamedTuple):
    calibration: Calibration | None
    stopped_by: str | None = None


class Share(NamedTuple):
    """What one rank did."""

    trials: dict[int, Trial]
    stopped_by: str | None


def run(options: dict[str, Any], datasets: Any, posterior: Any, comm: Any = None) -> Outcome:
    """Collective. Every rank raises the same error, or gets the same outcome."""
    stopper = Stopper()
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.chdir(os.curdir))  # The model may change folder; its caller must not notice.
        stack.enter_context(briefing_workers())
        launcher.require_posix("A calibration")
        if can_be_stopped(options):
            stack.enter_context(stopper.listening())
        ranks = stack.enter_context(contextlib.closing(connect(comm)))
        with ranks.ending_all_on_error():
            ending = _prepare(options, datasets, posterior, ranks)
            if isinstance(ending, Study):
                stopper.reclaim_signals()
                stopper.time_limit = ending.job.settings.time_limit
                ending = _lead(ending, ranks, stopper) if ranks.leads else _follow(ending, ranks, stopper)
    if isinstance(ending, Exception):
        raise ending
    return ending


def _prepare(options: dict[str, Any], datasets: Any, posterior: Any, ranks: Communicator) -> Any:
    try:
        study = make_study(options, datasets, posterior)
    except InputError as error:
        return error if ranks.size == 1 else ranks.decide(InputError(str(error)), _objection)
    return ranks.decide(study.outline() | {"datasets": study.datasets}, _objection) or study


def _objection(outlines: list[Any]) -> InputError | None:
    for rank, outline in enumerate(outlines):
        if isinstance(outline, InputError):
            return InputError(f"On rank {rank}: {outline}") if rank else outline
        if what := difference(outlines[0], outline):
            return InputError(f"Rank {rank} and rank 0 differ in {what}. Give all ranks the same model and options.")
    return None


def _lead(study: Study, ranks: Communicator, stopper: Stopper) -> Outcome | Exception:
    log = Log(study.job.quiet)
    ledger = Ledger(study, log.warning)
    with contextlib.ExitStack() as stack:
        try:
            opening = stack.enter_context(ledger.opened())
            trials = ledger.trials()
        except (InputError, RunError) as error:
            ranks.announce((InputError if isinstance(error, InputError) else RunError)(str(error)))
            return error
        todo = [number for number in range(study.datasets) if number not in trials]
        log.info(_cost(study, opening, len(todo), ranks.size))
        ranks.announce(todo)
        shares = list(ranks.collect(_work(study, todo, ranks, stopper, log), range(1, ranks.size)))
        for share in shares:
            trials |= share.trials
        if stopped_by := next((share.stopped_by for share in shares if share.stopped_by), None):
            saved = " The work is saved; the same command continues, without --overwrite." * bool(study.folder)
            log.always(f"Stopped by {stopped_by}, after {len(trials)} of {study.datasets} data sets.{saved}")
            outcome = Outcome(None, stopped_by)
        else:
            outcome = Outcome(_conclude(study, [trials[number] for number in sorted(trials)], opening, log))
    ranks.announce(outcome)
    return outcome


def _follow(study: Study, ranks: Communicator, stopper: Stopper) -> Any:
    if isinstance(todo := ranks.receive(), Exception):
        return todo
    ranks.report(_work(study, todo, ranks, stopper, Log(quiet=True)))
    return ranks.receive()


def _work(study: Study, todo: list[int], ranks: Communicator, stopper: Stopper, log: Log) -> Share:
    own, ledger = todo[ranks.rank :: ranks.size], Ledger(study, log.warning)
    trials: dict[int, Trial] = {}
    began, spoke = time.monotonic(), -math.inf
    with contextlib.ExitStack() as stack:
        scratch = ledger.folder or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="omc-mpi-")))
        for number in own:
            if stopper.poll() or (trial := try_dataset(study, number, scratch, stopper)) is None:
                return Share(trials, stopper.reason)
            trials[number] = replace(trial, release=__version__)
            ledger.add(number, trials[number])
            discard(run_of(scratch, number))
            if (now := time.monotonic()) - spoke >= LINE_EVERY and len(trials) < len(own):
                log.info(_forecast(list(trials.values()), now - began, len(own), len(todo)))
                spoke = now
    return Share(trials, None)


def _cost(study: Study, opening: Opening, todo: int, ranks: int) -> str:
    if not todo:
        return f"All {study.datasets} data sets are done and kept."
    settings, kept = study.job.settings, study.datasets - todo
    limit = f", or {todo * settings.budget:,} simulations at most" if settings.budget else ""
    cost = (
        f"The cost is that of {todo} whole runs of {settings.particles} particles{limit}; "
        f"a simulation takes about {1000 * opening.checks.seconds_per_call:.2g} ms."
    )
    return (
        f"{study.job.model.name or 'model'}: {todo} data sets{f' to add to the {kept} that are kept' * bool(kept)}, "
        f"{ranks} at a time. {'Each is a row of the table, and costs a fit.' if settings.budget == 0 else cost}"
    )


def _forecast(done: list[Trial], seconds: float, own: int, todo: int) -> str:
    """From rank 0's share. The other ranks are not asked."""
    simulations = todo * sum(trial.simulations for trial in done) // len(done)
    left = timedelta(seconds=round(seconds * (own / len(done) - 1)))
    return f"About {todo * len(done) // own} of {todo} done. Expect {simulations:,} simulations, and {left} more."


def _conclude(study: Study, trials: list[Trial], opening: Opening, log: Log) -> Calibration:
    calibration = assess(study.job.model.prior.names, trials, opening.simulations)
    for warning in calibration.warnings:
        log.warning(warning)
    if study.folder:
        with replacing(study.folder / REPORT) as aside:
            aside.write_text(json.dumps(as_json(calibration), indent=2) + "\n")
        try:
            calibration.plot(study.folder / PICTURE)
        except InputError as error:
            log.warning(f"There is no picture. {error}")
        log.info(f"The results are in {study.folder}.")
    return calibration
