"""Drawing θ for each u-vector, and weighing the draws that land within ε.

A u-vector's draws come from a mixture of its regions' layers and the fallback. Each is weighed by the prior over
the density of the whole mixture, so it does not matter which part gave it, and overlaps are not counted twice.
"""

import numpy as np

from omc_mpi.inference.stages import Setup
from omc_mpi.methods.robust.chart import Chart
from omc_mpi.methods.robust.fallback import Fallback
from omc_mpi.methods.robust.locating import simulation_limit
from omc_mpi.methods.robust.regions import LAYERS, Regions
from omc_mpi.numerics.arrays import Array, Fields, Plan, concatenate, row_dot, row_norm
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.evaluator import Evaluator

NUMBERS_AT_ONCE = 2**21


def allocate(plan: Plan, regions: Array, most: Array | int) -> tuple[Array, Array, Array]:
    """For u-vectors with this many regions: their draws, and how many of those to expect from each layer of one
    region and from each component of the fallback."""
    layers = np.tile(plan["draws"][:LAYERS], (len(regions), 1))
    fallback = np.where((regions > 0)[:, None], plan["draws"][LAYERS:], plan["blind_draws"])
    wanted = regions * layers.sum(axis=1) + fallback.sum(axis=1)
    count = np.maximum(np.minimum(np.rint(wanted), most), 1).astype(int)
    return count, layers * (count / wanted)[:, None], fallback * (count / wanted)[:, None]


class Drawer:
    def __init__(self, setup: Setup, plan: Plan, evaluator: Evaluator, regions: Regions, whole: Array) -> None:
        self.setup, self.plan, self.evaluator, self.regions, self.whole = setup, plan, evaluator, regions, whole
        self.chart = Chart(setup.model.prior, plan["solved"])
        self.fallback = Fallback(plan, setup.model.prior, self.chart.solved)
        self.stream = Stream(setup.settings.seed, f"draws {plan['label']}")
        left = simulation_limit(setup, len(plan["anchors"])) - evaluator.spent
        self.count, self.layer_draws, self.fallback_draws = allocate(plan, regions.present.sum(axis=1), left)

    def run(self) -> Fields:
        """`theta`, `distance` and `weight` of the plan's `kept` points for each u-vector, best first."""
        model, most = self.setup.model, int(self.count.max())
        width = (model.u_dim or 1) + len(model.observed) + model.prior.dim**2 + LAYERS * len(self.plan["anchors"])
        size = max(1, NUMBERS_AT_ONCE // (most * width))
        rows = np.arange(len(self.count))
        return concatenate([self._run(rows[first : first + size]) for first in range(0, len(rows), size)])

    def _run(self, rows: Array) -> Fields:
        drawn = np.arange(max(self.count[rows].max(), self.plan["kept"])) < self.count[rows, None]
        local, turn = np.nonzero(drawn)
        owner = rows[local]
        solved = self._propose(owner, turn)
        theta = self.chart.place(self.whole[owner], solved)
        u = self.setup.points.at(self.evaluator.u_index[rows])[local]
        distance = row_norm(self.evaluator.residuals(owner, theta, u))
        hits = np.flatnonzero(distance <= self.plan["epsilon"])

        table = {
            "theta": np.repeat(self.whole[rows, None], drawn.shape[1], axis=1),
            "distance": np.full(drawn.shape, np.inf),
            "weight": np.zeros(drawn.shape),
        }
        table["theta"][drawn], table["distance"][drawn] = theta, distance
        table["weight"][local[hits], turn[hits]] = self._weigh(owner[hits], theta[hits])
        return _thin(table, self.plan["kept"], self.stream.uniform(self.evaluator.tasks[rows], 2)[:, 1])

    def _propose(self, owner: Array, turn: Array) -> Array:
        """Systematic sampling gives each part of the mixture its expected number of draws, to within one."""
        dim, tasks = self.chart.prior.dim, self.evaluator.tasks[owner]
        layers = self.regions.present[owner, :, None] * self.layer_draws[owner, None, :]
        layers = layers.reshape(len(owner), -1)
        edges = np.cumsum(np.concatenate([layers, self.fallback_draws[owner]], axis=1), axis=1)
        part = (edges[:, :-1] <= turn[:, None] + self.stream.uniform(tasks, 1)).sum(axis=1)
        uniform = self.stream.uniform(tasks, dim + 1, turn + 1)

        theta = np.empty((len(owner), dim))
        local = part < layers.shape[1]
        slot, layer = np.divmod(part[local], LAYERS)
        theta[local] = self.regions[owner[local], slot].draw(layer, uniform[local], self.fallback)
        theta[~local] = self.fallback.draw(part[~local] - layers.shape[1], uniform[~local])
        return theta

    def _weigh(self, owner: Array, theta: Array) -> Array:
        solved = theta[:, self.chart.solved]
        density = row_dot(self.regions.densities(owner, solved, self.fallback), self.layer_draws[owner])
        density += row_dot(self.fallback.densities(solved), self.fallback_draws[owner])
        return np.exp(self.setup.model.prior.log_density(theta) - np.log(density))


def _thin(table: Fields, kept: int, shift: Array) -> Fields:
    """Keep a u-vector's hits if they fit, and otherwise resample them, which leaves its total weight as it is."""
    weight = table["weight"]
    crowded = np.flatnonzero(np.count_nonzero(weight, axis=1) > kept)
    running = np.cumsum(weight[crowded], axis=1)
    copies = np.diff(np.floor(running / running[:, -1:] * kept + shift[crowded, None]), axis=1, prepend=0)
    weight[crowded] = copies * running[:, -1:] / kept
    order = np.lexsort((table["distance"], weight == 0))[:, :kept]
    return {name: values[np.arange(len(order))[:, None], order] for name, values in table.items()}
