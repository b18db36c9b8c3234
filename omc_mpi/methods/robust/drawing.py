"""Drawing θ for each u-vector, and weighing the draws that land within ε.

A u-vector's draws come from a mixture of its regions' layers and the fallback. Each is weighed by the prior over
the density of the whole mixture, so it does not matter which component gave it, and overlaps are not counted twice.
"""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference.stages import Setup
from omc_mpi.methods.robust.fallback import Fallback
from omc_mpi.methods.robust.regions import LAYERS, Regions
from omc_mpi.methods.robust.section import Design
from omc_mpi.methods.robust.split import Split
from omc_mpi.numerics.arrays import Array, log_sum, row_norm
from omc_mpi.numerics.rows import ABSENT
from omc_mpi.numerics.streams import Stream
from omc_mpi.results.checks.bias import MOST_STATISTICS
from omc_mpi.results.ensemble import Particles
from omc_mpi.simulation.evaluation.evaluator import Evaluator

NUMBERS_AT_ONCE = 2**21


@dataclass(frozen=True)
class Allocation:
    draws: Array  # From each layer of a region, and then each component of the fallback.
    blind_draws: Array  # From each component, for a u-vector without a region.

    def among(self, regions: Array, most: Array | int) -> tuple[Array, Array, Array]:
        """For u-vectors with this many regions: their draws, and how many of those to expect from each layer of one
        region and from each component of the fallback."""
        layers = np.tile(self.draws[:LAYERS], (len(regions), 1))
        fallback = np.where((regions > 0)[:, None], self.draws[LAYERS:], self.blind_draws)
        wanted = regions * layers.sum(axis=1) + fallback.sum(axis=1)
        count = np.maximum(np.minimum(np.rint(wanted), most), 1).astype(int)
        return count, layers * (count / wanted)[:, None], fallback * (count / wanted)[:, None]


@dataclass
class Drawer:
    setup: Setup
    evaluator: Evaluator
    label: str
    design: Design
    regions: Regions
    whole: Array  # (n, Dθ), with the free parameters drawn.
    count: Array  # This and the next two are `Allocation.among`'s.
    layer_draws: Array
    fallback_draws: Array

    def __post_init__(self) -> None:
        self.split = Split(self.setup.model.prior, self.design.solved)
        self.fallback = Fallback(self.design.fit, self.setup.model.prior, self.split.solved)
        self.stream = Stream(self.setup.settings.seed, f"draws {self.label}")

    def run(self, epsilon: float, kept: int, keeps_residuals: bool) -> Particles:
        """`kept` points for each u-vector, best first."""
        model, rows = self.setup.model, np.arange(len(self.count))
        width = (model.u_dim or 1) + len(model.observed) + model.prior.dim**2 + LAYERS * self.regions.present.shape[1]
        size = max(1, NUMBERS_AT_ONCE // (int(self.count.max()) * width))
        table = Particles.join([self._run(rows[first : first + size], epsilon, kept) for first in rows[::size]])
        return table if keeps_residuals else replace(table, residual=ABSENT)

    def _run(self, rows: Array, epsilon: float, kept: int) -> Particles:
        drawn = np.arange(max(self.count[rows].max(), kept)) < self.count[rows, None]
        local, turn = np.nonzero(drawn)
        owner, u = rows[local], self.setup.points.at(self.evaluator.u_index[rows])[local]
        theta = self.split.place(self.whole[owner], self._propose(owner, turn))
        distance = row_norm(residual := self.evaluator.residuals(owner, theta, u))
        hits, undrawn = np.flatnonzero(distance <= epsilon), np.repeat(self.whole[rows, None], drawn.shape[1], axis=1)
        table = Particles(undrawn, np.full(drawn.shape, np.inf), np.full(drawn.shape, -np.inf))
        table.residual = np.zeros((*drawn.shape, min(residual.shape[1], MOST_STATISTICS)))
        table[drawn] = Particles(theta, distance, residual=residual[:, :MOST_STATISTICS])
        table.log_weight[local[hits], turn[hits]] = self._weigh(owner[hits], theta[hits])
        return _thin(table, kept, self.stream.uniform(self.evaluator.tasks[rows], 2)[:, 1])

    def _propose(self, owner: Array, turn: Array) -> Array:
        """Systematic sampling gives each component its expected number of draws, to within one."""
        dim, tasks = self.split.prior.dim, self.evaluator.tasks[owner]
        layers = (self.regions.present[owner, :, None] * self.layer_draws[owner, None, :]).reshape(len(owner), -1)
        edges = np.cumsum(np.concatenate([layers, self.fallback_draws[owner]], axis=1), axis=1)
        component = (edges[:, :-1] <= turn[:, None] + self.stream.uniform(tasks, 1)).sum(axis=1)
        uniform, theta = self.stream.uniform(tasks, dim + 1, turn + 1), np.empty((len(owner), dim))
        local = component < layers.shape[1]
        slot, layer = np.divmod(component[local], LAYERS)
        theta[local] = self.regions[owner[local], slot].draw(layer, uniform[local], self.fallback)
        theta[~local] = self.fallback.draw(component[~local] - layers.shape[1], uniform[~local])
        return theta

    def _weigh(self, owner: Array, theta: Array) -> Array:
        solved, draws = theta[:, self.split.solved], np.hstack([self.layer_draws, self.fallback_draws])[owner]
        densities = [self.regions.log_densities(owner, solved, self.fallback), self.fallback.log_densities(solved)]
        return self.setup.model.prior.log_density(theta) - log_sum(np.hstack(densities), draws)


def _thin(table: Particles, kept: int, shift: Array) -> Particles:
    """Keep a u-vector's hits if they fit, and otherwise resample them, which leaves its total weight as it is."""
    crowded = np.flatnonzero((table.log_weight > -np.inf).sum(axis=1) > kept)
    top = table.log_weight[crowded].max(axis=1, keepdims=True)
    running = np.cumsum(np.exp(table.log_weight[crowded] - top), axis=1)
    copies = np.diff(np.floor(running / running[:, -1:] * kept + shift[crowded, None]), axis=1, prepend=0)
    with np.errstate(divide="ignore"):
        table.log_weight[crowded] = top + np.log(copies * running[:, -1:] / kept)
    return table[np.arange(len(table))[:, None], np.lexsort((table.distance, table.log_weight == -np.inf))[:, :kept]]
