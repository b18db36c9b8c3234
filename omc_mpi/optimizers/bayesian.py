"""Bayesian optimisation (Jones et al. 1998).

Each search fits a Gaussian process, and simulates where it expects to improve most.
"""

import numpy as np
from threadpoolctl import ThreadpoolController

from omc_mpi.errors import InputError
from omc_mpi.model.model import Model
from omc_mpi.optimizers.base import Goal, Optimizer, Searches
from omc_mpi.optimizers.objective import Objective
from omc_mpi.optimizers.searching import Stopping, generator, try_points
from omc_mpi.results.status import Status

MOST_SURROGATE_PARAMETERS = 10


class Bayesian(Optimizer):
    def check(self, model: Model) -> None:
        if model.prior.dim > MOST_SURROGATE_PARAMETERS:
            raise InputError(
                f"--optimizer bayesian serves up to {MOST_SURROGATE_PARAMETERS} parameters, and the model has "
                f"{model.prior.dim}: a surrogate would need too many simulations. Use --optimizer auto."
            )

    def minimise(self, objective: Objective, searches: Searches, goal: Goal) -> None:
        from omc_mpi.optimizers.surrogate import Domain, Surrogate

        stopping = Stopping(objective, searches, goal, patience=12 + 6 * objective.prior.dim)
        domain = Domain(objective.prior)
        threads = ThreadpoolController()
        surrogates = {
            row: Surrogate(domain, searches.theta[row], searches.residual[row], generator(objective, row))
            for row in searches.having(Status.SEARCHING)
        }
        for rows in stopping.open_rows(cost=1):
            with threads.limit(limits=1):  # The number of threads would show in the last bit.
                theta = np.array([surrogates[row].propose() for row in rows])
            residuals = try_points(objective, searches, rows, theta)
            for row, point, residual in zip(rows, theta, residuals, strict=True):
                surrogates[row].learn(point, residual)
