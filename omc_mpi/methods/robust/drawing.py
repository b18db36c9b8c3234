"""Drawing θ for each u-vector, and weighing the draws that land within ε.

A u-vector's draws come from a mixture of its regions' layers and the fallback. Each is weighed by the prior over
the density of the whole mixture (Owen and Zhou 2000), so it does not matter which component gave it, and overlaps are
not counted twice.
"""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference.stages import Setup
from omc_mpi.methods.robust.fallback import Fallback
from omc_mpi.methods.robust.regions import REGION_LAYERS, Regions
from omc_mpi.methods.robust.section import SearchDesign
from omc_mpi.methods.robust.split import Split
from omc_mpi.numerics.arrays import NUMBERS_AT_ONCE, Array, log_sum, row_norm
from omc_mpi.numerics.rows import ABSENT
from omc_mpi.numerics.streams import Stream
from omc_mpi.results.checks.bias import MOST_STATISTICS
from omc_mpi.results.ensemble import Particles
from omc_mpi.simulation.evaluation.evaluator import Evaluator


@dataclass(frozen=True)
class Quota:
    """Each u-vector's draws, and how many of them to expect from each part of its mixture."""

    total: Array  # (n,)
    layers: Array  # (n, layers of one region)
    fallback: Array  # (n, components)


@dataclass(frozen=True)
class Allocation:
    draws: Array  # From each layer of a region, and then each component of the fallback.
    blind_draws: Array  # From each component, for a u-vector without a region.

    def among(self, regions: Array, *, most: Array | int) -> Quota:
        """For u-vectors with this many regions."""
        layers = np.tile(self.draws[:REGION_LAYERS], (len(regions), 1))
        fallback = np.where((regions > 0)[:, None], self.draws[REGION_LAYERS:], self.blind_draws)
        wanted = regions * layers.sum(axis=1) + fallback.sum(axis=1)
        total = np.maximum(np.minimum(np.rint(wanted), most), 1).astype(int)
        granted = (total / wanted)[:, None]
        return Quota(total, layers * granted, fallback * granted)


@dataclass
class Drawer:
    setup: Setup
    evaluator: Evaluator
    label: str
    design: SearchDesign
    regions: Regions
    whole: Array  # (n, Dθ), with the free parameters drawn.
    quota: Quota

    def __post_init__(self) -> None:
        self.split = Split(self.setup.model.prior, self.design.solved)
        self.fallback = Fallback(self.design.fit, self.setup.model.prior, self.split.solved)
        self.stream = Stream(self.setup.settings.seed, f"draws {self.label}")

    def run(self, epsilon: float, *, kept: int, keeps_residuals: bool) -> Particles:
        """`kept` points for each u-vector, best first."""
        model = self.setup.model
        rows = np.arange(len(self.whole))
        layers = REGION_LAYERS * self.regions.present.shape[1]
        numbers_per_draw = (model.u_dim or 1) + len(model.observed) + model.prior.dim**2 + layers
        size = max(1, NUMBERS_AT_ONCE // (int(self.quota.total.max()) * numbers_per_draw))
        table = Particles.join([self._run(rows[first : first + size], epsilon, kept) for first in rows[::size]])
        return table if keeps_residuals else replace(table, residual=ABSENT)

    def _run(self, rows: Array, epsilon: float, kept: int) -> Particles:
        total = self.quota.total[rows]
        drawn = np.arange(max(total.max(), kept)) < total[:, None]
        local, turn = np.nonzero(drawn)
        owner = rows[local]
        theta = self.split.place(self.whole[owner], self._propose(owner, turn))
        u = self.setup.points.at(self.evaluator.u_index[rows])[local]
        residual = self.evaluator.residuals(owner, theta, u)
        distance = row_norm(residual)

        table = self._undrawn(rows, slots=drawn.shape[1])
        table[drawn] = Particles(theta, distance, residual=residual[:, :MOST_STATISTICS])
        hits = np.flatnonzero(distance <= epsilon)
        table.log_weight[local[hits], turn[hits]] = self._weigh(owner[hits], theta[hits])
        return _thin(table, kept, shift=self.stream.uniform(self.evaluator.tasks[rows], 2)[:, 1])

    def _undrawn(self, rows: Array, *, slots: int) -> Particles:
        shape = (len(rows), slots)
        return Particles(
            theta=np.repeat(self.whole[rows, None], slots, axis=1),
            distance=np.full(shape, np.inf),
            log_weight=np.full(shape, -np.inf),
            residual=np.zeros((*shape, min(len(self.setup.model.observed), MOST_STATISTICS))),
        )

    def _propose(self, owner: Array, turn: Array) -> Array:
        """Systematic sampling gives each component its expected number of draws, to within one."""
        dim = self.split.prior.dim
        tasks = self.evaluator.tasks[owner]
        layers = (self.regions.present[owner, :, None] * self.quota.layers[owner, None, :]).reshape(len(owner), -1)
        edges = np.cumsum(np.concatenate([layers, self.quota.fallback[owner]], axis=1), axis=1)
        component = (edges[:, :-1] <= turn[:, None] + self.stream.uniform(tasks, 1)).sum(axis=1)

        uniform = self.stream.uniform(tasks, dim + 1, draw=turn + 1)
        theta = np.empty((len(owner), dim))
        local = component < layers.shape[1]
        slot, layer = np.divmod(component[local], REGION_LAYERS)
        theta[local] = self.regions[owner[local], slot].draw(layer, uniform[local], self.fallback)
        theta[~local] = self.fallback.draw(component[~local] - layers.shape[1], uniform[~local])
        return theta

    def _weigh(self, owner: Array, theta: Array) -> Array:
        solved = theta[:, self.split.solved]
        draws = np.hstack([self.quota.layers, self.quota.fallback])[owner]
        densities = [self.regions.log_densities(owner, solved, self.fallback), self.fallback.log_densities(solved)]
        return self.setup.model.prior.log_density(theta) - log_sum(np.hstack(densities), draws)


def _thin(table: Particles, kept: int, *, shift: Array) -> Particles:
    """Keep a u-vector's hits if they fit, and otherwise resample them, which leaves its total weight as it is."""
    crowded = np.flatnonzero((table.log_weight > -np.inf).sum(axis=1) > kept)
    top = table.log_weight[crowded].max(axis=1, keepdims=True)
    running = np.cumsum(np.exp(table.log_weight[crowded] - top), axis=1)
    total = running[:, -1:]
    copies = np.diff(np.floor(running / total * kept + shift[crowded, None]), axis=1, prepend=0)
    with np.errstate(divide="ignore"):
        table.log_weight[crowded] = top + np.log(copies * total / kept)
    best_first = np.lexsort((table.distance, table.log_weight == -np.inf))
    return table[np.arange(len(table))[:, None], best_first[:, :kept]]
