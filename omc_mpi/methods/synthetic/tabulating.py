"""The ranks' work for `simulate`: one simulation at each draw from the prior."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Plan, Setup, Stage
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.numerics.sequences import make_points
from omc_mpi.numerics.streams import Stream
from omc_mpi.settings import Settings
from omc_mpi.simulation.evaluation.evaluator import Evaluator


@dataclass
class Draws(Rows):
    unit: Array  # (n, Dθ): uniform points.
    theta: Array = ABSENT
    statistics: Array = ABSENT


@dataclass(frozen=True)
class Tabulate(Plan[Draws]):
    gives = Draws

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Draws) -> Draws:
        model = setup.model
        # A stream of its own, so that a run with the same seed adds other noise to the table.
        u = Stream(setup.settings.seed, "table u").uniform(evaluator.tasks, model.u_dim or 1)
        theta = model.prior.draw(carried.unit)
        statistics = evaluator.statistics(np.arange(len(theta)), theta, u)
        return Draws(carried.unit, model.prior.rounded(theta), statistics)


def table_stage(model: Model, settings: Settings, size: int) -> Stage[Draws]:
    """A larger one begins with the same tasks."""
    unit = make_points(settings.sequence, model.prior.dim, settings.seed, size).at(np.arange(size))
    return Stage("table", Tabulate(), size, Draws(unit), typical_cost=1)
