"""Bayesian inference for simulators without a likelihood, by Optimization Monte Carlo on MPI."""

from omc_mpi.runtime.process import launcher as _launcher

_launcher.prepare_process()  # Before NumPy, which is slow to import and reads its thread count once.

from omc_mpi import priors  # noqa: E402
from omc_mpi.errors import InputError, RunError  # noqa: E402
from omc_mpi.model.model import Model  # noqa: E402
from omc_mpi.model.steps import Steps  # noqa: E402
from omc_mpi.results.posterior import Posterior, load  # noqa: E402
from omc_mpi.runtime.api import sample, simulate  # noqa: E402
from omc_mpi.simulation.external.simulator import ExternalSimulator  # noqa: E402
from omc_mpi.validation.api import calibrate, compare  # noqa: E402
from omc_mpi.version import __version__  # noqa: E402

__all__ = [
    "ExternalSimulator",
    "InputError",
    "Model",
    "Posterior",
    "RunError",
    "Steps",
    "__version__",
    "calibrate",
    "compare",
    "load",
    "priors",
    "sample",
    "simulate",
]
