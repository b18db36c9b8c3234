"""From the user's options to a checked `Study`: what a calibration tests, and on how many data sets."""

import dataclasses
import inspect
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from omc_mpi.checkpoint import compatibility, records
from omc_mpi.errors import InputError
from omc_mpi.inference.table import Table
from omc_mpi.numerics.streams import Stream
from omc_mpi.results.estimate import Estimate
from omc_mpi.results.posterior import load
from omc_mpi.runtime.job import NAMED_AFTER_MODEL, Job, make_job
from omc_mpi.settings import Settings, parse_count
from omc_mpi.validation.truths import FromPosterior, FromPrior, Truths

LEAST_DATASETS, MOST_DATASETS = 2, 10_000
NOT_FOR_ONE_INFERENCE = ("model", "observed", "output", "overwrite", "seed", "quiet", "time_limit", "predictive")
"""Given a time limit, a method would take it for its own to use up; and nobody would see a predictive."""
OUTLINED_TRUTHS = 4
TRUTHS = "truths"
TABLE = "simulations"


@dataclass(frozen=True)
class Study:
    job: Job
    """As `run` would read the options."""
    options: dict[str, Any]
    """Those that every inference shares."""
    datasets: int
    truths: Truths
    folder: Path | None

    def outline(self) -> dict[str, Any]:
        """What all ranks, and a study that is continued, must agree on. More data sets may be added."""
        model = self.job.model
        uniform = Stream(0, "outline").uniform(np.arange(OUTLINED_TRUTHS), model.prior.dim + 1)
        outline = compatibility.outline(model, self.job.settings)
        outline[TRUTHS] = np.array([self.truths.draw(row) for row in uniform])
        outline[TABLE] = self.job.table.digest if self.job.table else None
        return {name: records.encode(value) for name, value in outline.items()}


def difference(first: dict[str, Any], other: dict[str, Any]) -> str | None:
    """The first thing in which two outlines differ. One from an earlier release may lack an option."""
    what = compatibility.disagreement({name: first[name] for name in first if name in other}, other)
    return "the prior or --posterior" if what == f"--{TRUTHS}" else what


def make_study(options: dict[str, Any], datasets: Any, posterior: Any) -> Study:
    options = {name: value for name, value in options.items() if value is not None}
    known = {*inspect.signature(make_job).parameters, *(field.name for field in dataclasses.fields(Settings))}
    if unknown := sorted(set(options) - known):
        raise InputError(f"calibrate has no option {unknown[0]!r}. It takes those that shape a run, such as particles.")
    count = parse_count("datasets", datasets, LEAST_DATASETS, MOST_DATASETS)
    if isinstance(posterior, str | os.PathLike):
        posterior = load(posterior)  # First, since the model may change folder as it loads.
    if not isinstance(posterior, Estimate | None):
        raise InputError(f"posterior must be a Posterior or its file, not {posterior!r}.")
    if TABLE in options:
        options.pop("predictive", None)  # It would ask for a budget.
    job = make_job(**options).with_open_table()
    if job.table:
        _require_rows_to_hold_out(job.table, count, posterior)
    prior = job.model.prior
    truths = FromPrior(prior) if posterior is None else FromPosterior.fitted(posterior, prior)
    folder = job.output
    if folder and options["output"] is NAMED_AFTER_MODEL:
        folder = folder.with_name(f"{folder.stem}-calibration")
    shared = {name: value for name, value in options.items() if name not in (*NOT_FOR_ONE_INFERENCE, TABLE)}
    return Study(job, shared, count, truths, folder)


def _require_rows_to_hold_out(table: Table, datasets: int, posterior: Estimate | None) -> None:
    if posterior is not None:
        raise InputError("The truths of --simulations are the table's rows, not draws of --posterior. Leave one out.")
    worked = int(np.isfinite(table.statistics[:, 0]).sum())
    if datasets > worked:
        raise InputError(f"The table has only {worked} simulations to take data sets from. Lower --datasets.")
