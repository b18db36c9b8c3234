"""The distance as a function of the solved parameters alone, and searches for where it is small."""

import numpy as np

from omc_mpi.inference.stages import Setup
from omc_mpi.methods.robust.chart import Chart
from omc_mpi.methods.robust.secants import secant_jacobians
from omc_mpi.numerics.arrays import Array, Plan
from omc_mpi.numerics.streams import Stream
from omc_mpi.optimizers import make_optimizer
from omc_mpi.optimizers.base import Goal, Searches
from omc_mpi.optimizers.objective import Objective
from omc_mpi.simulation.differences import Differences
from omc_mpi.simulation.evaluator import Evaluator
from omc_mpi.simulation.function import JACOBIAN


class Section(Objective):
    """One search for each of the evaluator's `rows`, with the free parameters held at their values in `whole`.

    If the plan has a `grain`, slopes are secants that change the residual by at least that much. They see
    through the steps of integer statistics and across flat stretches, where derivatives are zero.
    """

    def __init__(
        self, setup: Setup, plan: Plan, evaluator: Evaluator, rows: Array, whole: Array, slot: int, limit: int
    ) -> None:
        self.chart = Chart(setup.model.prior, plan["solved"])
        self.whole, self.grain = whole, plan["grain"]
        self.optimizer = make_optimizer(setup.settings.optimizer)
        super().__init__(
            evaluator,
            self.chart.prior,
            _SolvedDifferences(setup.differences, self.chart),
            rows,
            u=setup.points.at(evaluator.u_index[rows]),
            limit=limit,
            stream=Stream(setup.settings.seed, f"search {plan['label']} {slot}"),
            address=evaluator.tasks[rows],
        )
        self._latest: Array

    def search(self, starts: Array, guesses: Array, goal: Goal) -> Searches:
        """Optimise from these starts and guesses at the Jacobian, which may be NaN."""
        searches = Searches.at(starts, self.residuals(np.arange(len(starts)), starts))
        searches.jacobian[:] = guesses
        self._latest = searches.jacobian.copy()
        self.optimizer.minimise(self, searches, goal)
        return searches

    @property
    def jacobian_cost(self) -> int:
        return self.prior.dim if self.grain else super().jacobian_cost

    def residuals(self, rows: Array, theta: Array) -> Array:
        return super().residuals(rows, self.chart.place(self.whole[rows], theta))

    def jacobians(self, rows: Array, theta: Array, residual: Array) -> Array:
        if self.grain:
            self._latest[rows] = secant_jacobians(self, rows, theta, residual, self._latest[rows], self.grain)
            return self._latest[rows]
        if self.evaluator.offers(JACOBIAN):
            whole = self.evaluator.derivative(
                JACOBIAN, self.owner[rows], self.chart.place(self.whole[rows], theta), self.u[rows]
            )
            return whole.swapaxes(1, 2)[:, self.chart.solved].copy()
        return super().jacobians(rows, theta, residual)


class _SolvedDifferences(Differences):
    def __init__(self, differences: Differences, chart: Chart) -> None:
        self._differences, self._chart = differences, chart

    def steps(self, theta: Array) -> Array:
        whole = np.tile(self._chart.whole_prior.median, (len(theta), 1))
        return self._differences.steps(self._chart.place(whole, theta))[:, self._chart.solved]
