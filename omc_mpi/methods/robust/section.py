"""The distance as a function of the solved parameters alone, and searches for where it is small."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Setup
from omc_mpi.methods.robust.fallback import SURE_WIDTHS, Fallback, PilotFit
from omc_mpi.methods.robust.secants import secant_jacobians
from omc_mpi.methods.robust.split import Split
from omc_mpi.numerics.arrays import Array, log_sum
from omc_mpi.numerics.streams import Stream
from omc_mpi.optimizers import make_optimizer
from omc_mpi.optimizers.base import Goal, Searches
from omc_mpi.optimizers.objective import Objective
from omc_mpi.simulation.calling.function import JACOBIAN
from omc_mpi.simulation.checks.differences import Differences
from omc_mpi.simulation.evaluation.evaluator import Evaluator


@dataclass(frozen=True)
class SearchDesign:
    """How a u-vector's problem is posed."""

    solved: list[int]
    grain: float
    """If not 0, slopes are secants that change the residual by at least this much. They see through the steps of
    integer statistics and across flat stretches, where derivatives are zero."""
    fit: PilotFit
    free_shares: Array  # Of the fallback's components, in drawing the free parameters.

    def draw_free(self, setup: Setup, u_index: Array) -> tuple[Array, Array]:
        """θ with each u-vector's free parameters drawn, and -log of their proposal's density; -inf out of bounds."""
        prior = setup.model.prior
        free = Split(prior, self.solved).free
        whole = np.tile(prior.median, (len(u_index), 1))
        if not len(free):
            return whole, np.zeros(len(u_index))
        fallback = Fallback(self.fit, prior, free, widths=SURE_WIDTHS)
        uniform = Stream(setup.settings.seed, "free").uniform(u_index, len(free) + 2)
        component = np.searchsorted(np.cumsum(self.free_shares)[:-1], uniform[:, 0])
        whole[:, free] = fallback.draw(component, uniform[:, 1:])
        log_density = log_sum(fallback.log_densities(whole[:, free]), self.free_shares)
        return whole, np.where(fallback.prior.contains(whole[:, free]), -log_density, -np.inf)


class Section(Objective):
    """One search for each of the evaluator's `rows`, with the free parameters held at their values in `whole`."""

    def __init__(
        self,
        setup: Setup,
        design: SearchDesign,
        evaluator: Evaluator,
        rows: Array,
        whole: Array,
        *,
        name: str,
        limit: int,
    ) -> None:
        self.split = Split(setup.model.prior, design.solved)
        self.whole = whole
        self.grain = design.grain
        self.optimizer = make_optimizer(setup.settings.optimizer)
        differences = _SolvedDifferences(setup.differences, self.split)
        u = setup.points.at(evaluator.u_index[rows])
        stream = Stream(setup.settings.seed, f"search {name}")
        super().__init__(evaluator, self.split.prior, differences, rows, u, limit, stream, evaluator.tasks[rows])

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
        return super().residuals(rows, self.split.place(self.whole[rows], theta))

    def jacobians(self, rows: Array, theta: Array, residual: Array) -> Array:
        if self.grain:
            self._latest[rows] = secant_jacobians(self, rows, theta, residual, self._latest[rows], self.grain)
            return self._latest[rows]
        if not self.evaluator.offers(JACOBIAN):
            return super().jacobians(rows, theta, residual)
        whole = self.split.place(self.whole[rows], theta)
        jacobians = self.evaluator.derivative(JACOBIAN, self.owner[rows], whole, self.u[rows])
        return jacobians.swapaxes(1, 2)[:, self.split.solved].copy()


class _SolvedDifferences(Differences):
    def __init__(self, differences: Differences, split: Split) -> None:
        self._differences = differences
        self._split = split

    def steps(self, theta: Array) -> Array:
        whole = np.tile(self._split.whole_prior.median, (len(theta), 1))
        return self._differences.steps(self._split.place(whole, theta))[:, self._split.solved]
