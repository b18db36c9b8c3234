"""One data set of a calibration: its truth, its data, the inference, and how the truth lies in the posterior."""

import contextlib
import os
import shutil
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from omc_mpi.checkpoint.folder import folder_of
from omc_mpi.checkpoint.inspection import inspect_run
from omc_mpi.errors import InputError, RunError
from omc_mpi.inference.table import Table
from omc_mpi.numerics import weights as weighting
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.results.estimate import PRIOR_LEVELS, Estimate
from omc_mpi.runtime.job import make_job
from omc_mpi.runtime.leader import lead
from omc_mpi.runtime.process.communicator import Communicator
from omc_mpi.runtime.process.stopping import Interrupted, Stopper
from omc_mpi.simulation.checks.preflight import ONLY_ROW, open_evaluator
from omc_mpi.validation import uniformity
from omc_mpi.validation.study import Study

MOST_DRAWS, MOST_FAILURES = 10_000, 100
"""In looking for a truth that gives data. A draw outside the prior costs no simulation."""
SEEDS = 2**52


@dataclass(frozen=True)
class Trial:
    """Its arrays have one entry per parameter. Only `truth` is there if it has an `error`."""

    truth: Array
    simulations: int
    rank: Array | None = None
    width: Array | None = None
    """The posterior's sd over the prior's."""
    warnings: list[str] = field(default_factory=list)
    error: str = ""
    method: str = ""
    release: str = ""
    """That finished it; unknown for 0.2.0."""


def try_dataset(study: Study, number: int, scratch: Path, stopper: Stopper) -> Trial | None:
    """It follows from the seed and the number alone. `None` if it was stopped; `scratch` then holds its work."""
    try:
        with stopper.ending_on_signal():
            truth, data, spent, cause = _simulate(study, number)
    except Interrupted:
        return None
    if data is None:
        return Trial(truth, spent, error=f"No truth that was drawn gave data: {cause}.")
    output = run_of(scratch, number)
    try:
        posterior = _infer(study, number, data, output, stopper)
    except (InputError, RunError) as error:
        if isinstance(error.__context__, OSError):
            raise  # The storage has failed, not the method.
        return Trial(truth, spent + _spent_on(output), error=str(error))
    return None if posterior is None else _judge(study, number, truth, posterior, spent)


def run_of(scratch: Path, number: int | str) -> Path:
    return scratch / f"run-{number}.nc"


def discard(run: Path) -> None:
    run.unlink(missing_ok=True)
    shutil.rmtree(folder_of(run), ignore_errors=True)


def _simulate(study: Study, number: int) -> tuple[Array, Array | None, int, str]:
    """A truth, its data, the cost, and why there are no data if there are none.

    An inference takes a failed simulation for a miss. So here both θ and u are drawn again.
    """
    table = study.job.table
    if table:
        row = _held_out(study, table, number)
        return table.theta[row], table.statistics[row], 0, ""
    model, evaluator = study.job.model, open_evaluator(study.job.model)
    for attempt in range(MOST_DRAWS):
        truth = study.truths.draw(_uniform(study, "truth", number, model.prior.dim + 1, attempt))
        u = _uniform(study, "u", number, model.u_dim or 1, attempt)
        data = evaluator.statistics(ONLY_ROW, truth[None], u[None])[0]
        if (worked := not np.isnan(data).all()) or evaluator.failures[0] >= MOST_FAILURES:
            break
    cause = evaluator.failure.error if evaluator.failure else "they lie outside the prior"
    return truth, data if worked else None, int(evaluator.spent[0]), cause


def _held_out(study: Study, table: Table, number: int) -> int:
    """The row that is this data set. Each inference learns from all the others, however many data sets there are."""
    worked = np.flatnonzero(np.isfinite(table.statistics[:, 0]))
    first = int(len(worked) * _uniform(study, "first row", 0, 1)[0])
    return int(worked[(first + number) % len(worked)])


def _infer(study: Study, number: int, data: Array, output: Path, stopper: Stopper) -> Estimate | None:
    """A whole run, on this rank alone. Its checkpoint lets it resume, and keeps the cost of one that fails.

    It shares the calibration's stopper: a signal that came as a run with its own was ending would be lost.
    """
    seed = int(SEEDS * _uniform(study, "seed", number, 1)[0])
    model = study.job.model._with_statistics(data)
    model.derived = None  # Only the parameters are ranked.
    model.keep = ()
    table = study.job.table
    if table:  # The calibration has checked the simulator against it already.
        table = replace(table.without(_held_out(study, table, number)), probes=None)
    job = make_job(model, output=output, seed=seed, quiet=True, simulations=table, **study.options)
    with open(os.devnull, "w", encoding="utf-8") as nowhere, contextlib.redirect_stderr(nowhere):
        outcome = lead(job, Communicator(), stopper)  # Its warnings are counted, not shown hundreds of times.
    return None if outcome.stopped_by else outcome.posterior


def _judge(study: Study, number: int, truth: Array, posterior: Estimate, spent: int) -> Trial:
    kept = posterior.weights > 0
    theta = posterior.theta[kept]
    weights = weighting.normalise(np.log(posterior.weights[kept]) + study.truths.log_factor(theta))
    ess = weighting.effective_size(np.bincount(posterior.index[kept], weights))
    rank = uniformity.rank(truth, theta, weights, ess, _uniform(study, "ties", number, len(truth)))
    # Both sds are of the same quantiles, so that a prior with heavy tails has one too.
    before, after = posterior.prior_quantiles.std(axis=0), posterior.quantile(PRIOR_LEVELS).std(axis=0)
    width = np.divide(after, before, out=np.ones(len(truth)), where=before > 0)
    return Trial(
        truth, spent + posterior.simulations, rank, width, list(posterior.warnings), method=posterior.settings["method"]
    )


def _spent_on(run: Path) -> int:
    try:
        return inspect_run(run, lambda _: None).simulations
    except InputError:  # It was refused before it had a checkpoint.
        return 0


def _uniform(study: Study, purpose: str, number: int, count: int, attempt: int = 0) -> Array:
    return Stream(study.job.settings.seed, f"calibration {purpose}").uniform(np.array([number]), count, attempt)[0]
