"""The posterior predictive: new simulations, with new noise, at draws from a posterior."""

from typing import NamedTuple

import numpy as np

from omc_mpi.errors import InputError, RunError
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.results.estimate import Estimate
from omc_mpi.simulation.preflight import open_evaluator


class Predictive(NamedTuple):
    statistics: Array
    """One row for each simulation that worked."""
    simulations: int

    def account(self) -> str:
        failed = self.simulations - len(self.statistics)
        return f"{self.simulations} new simulations" + f", {failed} of them failed or repeated" * bool(failed)


def simulate_predictive(posterior: Estimate, model: Model, draws: int) -> Predictive:
    if model.prior.names != posterior.names or len(model.observed) != len(posterior.observed):
        raise InputError(
            f"This is not the posterior's model: it has the parameters {list(model.prior.names)} and "
            f"{len(model.observed)} statistics, not {list(posterior.names)} and {len(posterior.observed)}."
        )
    evaluator = open_evaluator(model)
    u = Stream(0, "predictive").uniform(np.arange(draws), model.u_dim or 1)
    statistics = evaluator.statistics(np.zeros(draws, int), posterior.resample(draws), u)
    worked = np.isfinite(statistics).all(axis=1)
    if not worked.any():
        cause = evaluator.failure.error if evaluator.failure else "the draws lie outside this model's prior"
        raise RunError(f"No simulation of the posterior predictive worked: {cause}.")
    return Predictive(statistics[worked], int(evaluator.spent[0] + evaluator.repeats[0]))
