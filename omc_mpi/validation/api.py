"""`calibrate` and `compare`, from Python. They import what they need when called, so that other ranks never do."""

import os
from typing import TYPE_CHECKING, Any

from omc_mpi.errors import RunError
from omc_mpi.model.model import Model
from omc_mpi.results.posterior import Posterior

if TYPE_CHECKING:
    from omc_mpi.validation.calibration import Calibration
    from omc_mpi.validation.comparison import Comparison

DATASETS = 200
"""Enough to notice, as a rule, a posterior that is a quarter too wide, or shifted by a third of its sd."""


def calibrate(
    model: Model | str | os.PathLike[str],
    *,
    datasets: int = DATASETS,
    posterior: Posterior | str | os.PathLike[str] | None = None,
    comm: Any = None,
    **options: Any,
) -> "Calibration":
    """Draw true parameters, simulate data for each, infer, and test whether the truths lie where they should.

    Under MPI every rank must call it, and every rank gets the result. After a signal it saves and raises
    `SystemExit(75)`.

    Args:
        model: A `Model`, or anything else that `sample` takes.
        datasets: How many data sets to simulate, from 2 to 10,000. Each costs a whole inference.
        posterior: A posterior, or its file, to draw the truths from in place of the prior.
        comm: The mpi4py communicator to run on. By default, all ranks.
        options: Those of `sample`, for each inference. But `output` is a folder, which lets the same call
            continue, and `time_limit` is for the whole calibration. With `simulations`, each data set is a row of
            that table, and its inference learns from the other rows.

    Raises:
        InputError: The options, the model or the output were refused before any work.
        RunError: The time limit came first.
    """
    from omc_mpi.runtime.execution import EXIT_STOPPED
    from omc_mpi.runtime.process.stopping import TIME_LIMIT
    from omc_mpi.validation import campaign

    calibration, stopped_by = campaign.run({"model": model, **options}, datasets, posterior, comm)
    if stopped_by == TIME_LIMIT:
        raise RunError("The time limit came before the last data set. With an output, the same call continues.")
    if calibration is None:
        raise SystemExit(EXIT_STOPPED)
    return calibration


def compare(*posteriors: Posterior | str | os.PathLike[str]) -> "Comparison":
    """Log evidences, Bayes factors and probabilities of models, as `omc-mpi compare` gives them.

    Args:
        posteriors: A posterior of each model on the same data, or its file.

    Raises:
        InputError: The runs had different data, or their evidences are missing or not the same quantity.
    """
    from omc_mpi.validation import comparison

    return comparison.of_posteriors(posteriors)
