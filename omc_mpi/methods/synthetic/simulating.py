"""The ranks' work in a round: one simulation for each θ."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.methods.synthetic.coordinates import coordinates_of
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.evaluation.evaluator import Evaluator


@dataclass
class Simulations(Rows):
    z: Array  # (n, Dθ)
    statistics: Array = ABSENT  # (n, Dy); NaN where the simulator failed or the prior has no mass.


@dataclass(frozen=True)
class Simulate(Plan[Simulations]):
    first: int  # The draws of the rounds before. Each draw of the run has a u-vector of its own.
    stretched: bool = False  # As a `Table` may be.
    gives = Simulations

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Simulations) -> Simulations:
        model = setup.model
        tasks = evaluator.tasks
        u = Stream(setup.settings.seed, "synthetic u").uniform(self.first + tasks, model.u_dim or 1)
        theta = coordinates_of(model.prior, stretched=self.stretched).theta(carried.z)
        return Simulations(carried.z, evaluator.statistics(np.arange(len(tasks)), theta, u))
