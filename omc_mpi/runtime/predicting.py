"""Adding `--predictive` simulations to a finished posterior. The posterior is saved first, and never changes."""

import dataclasses

import numpy as np

from omc_mpi.checkpoint.state import RoundSample, RunState
from omc_mpi.errors import InputError, RunError
from omc_mpi.inference import predictive
from omc_mpi.inference.closing import BudgetSpent
from omc_mpi.inference.stages import Stage
from omc_mpi.results import findings, forecasts
from omc_mpi.results.posterior import Posterior
from omc_mpi.runtime.driver import StageDriver
from omc_mpi.runtime.job import Job


def has_begun(state: RunState) -> bool:
    return any(name.startswith(f"{predictive.NAME}-") for name in state.counts)


def is_due(job: Job, posterior: Posterior) -> bool:
    return job.settings.predictive not in (0, 0 if posterior.predictive is None else len(posterior.predictive))


def add_predictive(job: Job, driver: StageDriver, posterior: Posterior) -> Posterior:
    """Raises `Stopped` like any stage."""
    wanted, state, name = job.settings.predictive, driver.state, predictive.stage_name(posterior)
    stage = predictive.stage(posterior, max(wanted, driver.begun(name)), job.settings.seed)
    if name in state.counts:
        state.earlier[name] = state.counts.pop(name)
    if driver.budget is not None:
        driver.budget += wanted  # It was kept from the method.
        _require_room(job, driver, stage)
    try:
        statistics = driver.run(stage).rows.statistics[:wanted]
    except BudgetSpent:
        raise RunError(
            "The budget ended in the predictive, because a vectorised call raised and its rows were simulated again. "
            "Raise --budget, or return NaN for the rows that fail." + " The posterior is saved." * bool(job.output)
        ) from None
    finally:
        driver.save_state()
    if failed := int(np.isnan(statistics).all(axis=1).sum()):
        driver.log.warning(f"{failed} of the {wanted} predictive simulations failed. Their rows are NaN.")
    simulations, failures, _ = state.totals()
    posterior = dataclasses.replace(posterior, predictive=statistics, simulations=simulations, failures=failures)
    if job.model._steps and len(job.model._observation.gaps):
        posterior = _with_forecast(job, driver, posterior)
    if job.output:
        posterior.save(job.output)
        driver.log.info(f"Added {wanted} predictive simulations to {job.output}.")
    return posterior


def _with_forecast(job: Job, driver: StageDriver, posterior: Posterior) -> Posterior:
    """Each filter has drawn the missing readings along its hidden path, so they cost nothing more."""
    entry = driver.state.finished and driver.state.finished.entry
    sample = driver.best
    if entry and not (sample and sample.entry == entry):
        sample = RoundSample.of(entry, driver.checkpoint.tally(entry))
    unobserved = sample.ensemble.rows.unobserved if sample else None
    if unobserved is None or len(unobserved) != len(posterior.weights):
        driver.log.warning(str(findings.NO_FORECAST(method=posterior.settings["method"])))
        return posterior
    drawn = predictive.drawn_points(posterior, job.settings.predictive, job.settings.seed)
    return forecasts.with_gaps_filled(posterior, job.model, unobserved[drawn])


def _require_room(job: Job, driver: StageDriver, stage: Stage) -> None:
    """A run that began without --predictive has set nothing aside for it."""
    room = driver.unspent(stage) + driver.state.earlier.get(stage.name, [0])[0]
    if room < stage.size:
        enough = (job.settings.budget or 0) + stage.size - min(room, 0)
        raise (RunError if driver.worked else InputError)(
            f"The posterior is finished, and has left {max(room, 0)} simulations of the budget: too few for "
            f"--predictive {stage.size}. Repeat the command with --budget {enough}."
        )
