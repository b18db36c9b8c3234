"""Rank 0's part in a run: open or resume it, conduct the method, and write the posterior."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from omc_mpi.checkpoint import crashes
from omc_mpi.checkpoint.folder import Checkpoint
from omc_mpi.checkpoint.identity import Identity, SavedRun, describe
from omc_mpi.checkpoint.inspection import earlier_result_if_better
from omc_mpi.checkpoint.sequel import Sequel
from omc_mpi.checkpoint.state import Finished, RoundSample, RunState, figures_of, read_posterior
from omc_mpi.errors import InputError, RunError
from omc_mpi.inference.closing import BudgetSpent
from omc_mpi.inference.stages import Method
from omc_mpi.numerics.sequences import LEAST_POINTS, Points, make_points
from omc_mpi.results import findings
from omc_mpi.results.checks.counsel import Doubt, counsel
from omc_mpi.results.checks.remarks import remarks
from omc_mpi.results.posterior import Posterior
from omc_mpi.results.simulations import SimulationTable
from omc_mpi.runtime import deriving, keeping, output, predicting, tabulating
from omc_mpi.runtime.driver import StageDriver, Stopped
from omc_mpi.runtime.follower import Briefing, working
from omc_mpi.runtime.job import Job
from omc_mpi.runtime.process.communicator import Communicator
from omc_mpi.runtime.process.stopping import Interrupted, Stopper
from omc_mpi.runtime.process.threads import Threads
from omc_mpi.runtime.progress import Log
from omc_mpi.runtime.resuming import open_run, with_saved_default
from omc_mpi.runtime.work.budget import spendable

ALREADY_FINISHED = "This run is already finished; nothing new was simulated. The result is in {}."


@dataclass(frozen=True)
class Outcome:
    posterior: Posterior | None
    stopped_by: str | None = None
    table: SimulationTable | None = None
    """In place of the posterior, from `simulate`."""


def lead(job: Job, comm: Communicator, stopper: Stopper) -> Outcome:
    log, settings = Log(job.quiet), job.settings
    points = make_points(settings.sequence, job.model.u_dim, settings.seed, max(settings.particles, LEAST_POINTS))
    with output.claiming(job.output, job.overwrite) as folder:
        checkpoint = Checkpoint(folder, log.warning)
        saved = None if job.overwrite else checkpoint.load_as(SavedRun, "run")
        job = with_saved_default(job, saved)
        try:
            if job.simulations is not None:
                with stopper.ending_on_signal():
                    job = job.with_open_table()
            identity = _identity(job, points)
            run = open_run(job, identity, saved, checkpoint, comm, stopper, log)
        except Interrupted:
            log.always(f"Stopped by {stopper.reason} in the checks of the model. The same command continues.")
            return Outcome(None, stopper.reason)
        checks, state = run.checks, run.state
        finished = _as_finished(job, identity, checkpoint, state, log) if run.closed else None
        if finished and not predicting.is_due(job, finished):
            log.always(ALREADY_FINISHED.format(job.output))
            return Outcome(finished)
        ranks = f"{comm.size} rank{'s' * (comm.size > 1)}"
        work = f"{job.settings.method}, {settings.particles} particles"
        log.info(f"{identity.settings['model']}: {f'{settings.budget} draws' if job.makes_table else work}, {ranks}.")

        dynamic = settings.schedule == "dynamic" and comm.size > 1
        briefing = Briefing(
            job.settings.method, points, checks, folder, crashes.review(checkpoint, log.warning), dynamic
        )
        if briefing.crashes.u_indices:
            state.doubts.append(Doubt.of(findings.CRASHED(u_indices=briefing.crashes.u_indices)))
        comm.announce(briefing)
        if dynamic and (trouble := comm.open_counter()):
            log.warning(f"--schedule dynamic needs MPI's one-sided calls ({trouble}). Each rank keeps its block.")
        with working(job, briefing, comm, stopper) as (worker, _):
            budget, threads = spendable(settings.for_method().budget), Threads()
            driver = StageDriver(comm, worker, checkpoint, state, stopper, threads, log, budget)
            for remark in remarks(job.model, checks):
                driver.report(remark)
            if job.makes_table:
                table, stopped_by = tabulating.tabulate(job, checks, driver)
                return Outcome(None, stopped_by, table)
            driver.tell_if_nothing_is_kept(job.settings.method)
            try:
                with threads.planning(), _advising(identity, state):
                    outcome = Outcome(finished) if finished else _conduct(job, identity, worker.method, driver)
            except RunError:
                state.status = "failed"
                with contextlib.suppress(RunError):
                    driver.save_state()
                raise
            outcome = _predict(job, driver, outcome)
            if driver.usage.simulating:
                log.info(driver.usage.describe(dynamic))
            return outcome


def _identity(job: Job, points: Points) -> Identity:
    identity = describe(job.model, job.settings, points)
    if job.makes_table:
        return identity.making_a_table()
    return identity.learning_from(job.table.digest) if job.table else identity


@contextlib.contextmanager
def _advising(identity: Identity, state: RunState) -> Iterator[None]:
    """An error's cures follow from the run's figures, as a warning's do."""
    try:
        yield
    except (InputError, RunError) as error:
        run = figures_of(identity, state)
        doubts = [Doubt.of(part) if isinstance(part, findings.Finding) else part for part in error.args]
        if doubts and all(isinstance(doubt, Doubt) for doubt in doubts):
            error.args = (" ".join([*counsel(doubts[:1], run), *counsel(doubts[1:], run)]),)
        raise


def _predict(job: Job, driver: StageDriver, outcome: Outcome) -> Outcome:
    if outcome.stopped_by or not outcome.posterior or not predicting.is_due(job, outcome.posterior):
        return outcome
    try:
        return Outcome(predicting.add_predictive(job, driver, outcome.posterior))
    except Stopped as stop:
        saved = " The posterior is finished and saved; the same command continues." * bool(job.output)
        driver.log.always(f"Stopped by {stop} in the predictive.{saved}")
        return Outcome(outcome.posterior, str(stop))


def _as_finished(job: Job, identity: Identity, checkpoint: Checkpoint, state: RunState, log: Log) -> Posterior:
    assert job.output and state.finished
    saved = output.finished_result(job.output, state.settings_of(identity))
    if saved:
        posterior = _with_extras(job, state, saved)
        _renew_extras(job, saved, posterior, log)
    else:
        sample = RoundSample.of(state.finished.entry, checkpoint.tally(state.finished.entry))
        if sample is None:
            raise RunError(
                f"Both {job.output} and its checkpoint's last round are lost. Start afresh with --overwrite."
            )
        posterior = _with_extras(job, state, read_posterior(identity, state, sample))
        posterior.save(job.output)
    for warning in posterior.warnings:
        log.warning(warning)
    return posterior


def _with_extras(job: Job, state: RunState, posterior: Posterior) -> Posterior:
    """As today's model asks for them."""
    posterior = deriving.with_derived(posterior, job.derived, kept=state.kept_shapes)
    return keeping.with_warning(posterior, job.model, state)


def _renew_extras(job: Job, saved: Posterior, posterior: Posterior, log: Log) -> None:
    assert job.output
    if not deriving.same_derived(saved, posterior):
        posterior.save(job.output)
        log.always(f"The derived quantities have changed; {job.output} now holds the model's present ones.")
    elif not keeping.same_warning(saved, posterior):
        posterior.save(job.output)


def _conduct(job: Job, identity: Identity, method: Method, driver: StageDriver) -> Outcome:
    sequel = driver.checkpoint.load_as(Sequel, "sequel")
    try:
        if sequel:
            sequel.conduct(method.setup, driver)
        else:
            method.conduct(driver)
    except Stopped as stop:
        return Outcome(_pause(job, identity, driver, str(stop)), str(stop))
    except BudgetSpent:
        return Outcome(_finish(job, identity, driver, _settle_for_budget(job, driver)))
    assert driver.best is not None, "A method must run at least one round."
    return Outcome(_finish(job, identity, driver, driver.best))


def _pause(job: Job, identity: Identity, driver: StageDriver, reason: str) -> Posterior | None:
    driver.state.status = "stopped"
    driver.save_state()
    again = "the same command without --overwrite" if job.overwrite else "the same command"
    driver.log.always(f"Stopped by {reason}." + f" The work is saved; {again} continues." * bool(job.output))
    earlier = earlier_result_if_better(driver.checkpoint, driver.state, driver.best)
    sample = earlier or driver.best
    posterior = _read(job, identity, driver, sample) if sample else None
    if job.output and earlier and job.output.exists():
        driver.log.always(f"{job.output} is left as it was: the extension has nothing better to show yet.")
    elif job.output and posterior:
        posterior.save(job.output)
        driver.log.info(f"Wrote a partial posterior to {job.output}.")
    return posterior


def _settle_for_budget(job: Job, driver: StageDriver) -> RoundSample:
    earlier = earlier_result_if_better(driver.checkpoint, driver.state, driver.best)
    sample = earlier or driver.best
    if sample is None:
        raise RunError(findings.NO_WEIGHT_YET(budget=job.settings.budget))
    ensemble = sample.ensemble
    driver.report(findings.BUDGET_SPENT(size=ensemble.size, epsilon=ensemble.epsilon))
    if earlier:
        driver.report(findings.EXTENSION_UNPAID())
    elif job.settings.epsilon and ensemble.epsilon > (wanted := job.settings.epsilon[-1]):
        driver.report(findings.SHORT_OF_EPSILON(epsilon=ensemble.epsilon, wanted=wanted))
    return sample


def _finish(job: Job, identity: Identity, driver: StageDriver, sample: RoundSample) -> Posterior:
    state, log = driver.state, driver.log
    state.status = "finished"
    posterior = _read(job, identity, driver, sample)
    saved = output.saved_copy(job.output, posterior) if job.output and not driver.worked else None
    if saved:
        _renew_extras(job, saved, posterior, log)
        log.always(ALREADY_FINISHED.format(job.output))
    elif job.output:
        posterior.save(job.output)
        log.info(f"Wrote {job.output}.")
    if sample is driver.best:  # Otherwise this is an extension that came to nothing.
        rounds = list(state.rounds.values())
        state.finished = Finished(identity.settings, rounds, sample.entry, state.method, list(state.doubts))
    driver.save_state()  # Only now, so that a finished state vouches for the output.
    return posterior


def _read(job: Job, identity: Identity, driver: StageDriver, sample: RoundSample) -> Posterior:
    posterior = _with_extras(job, driver.state, read_posterior(identity, driver.state, sample))
    for warning in posterior.warnings:
        driver.log.warning(warning)
    return posterior
