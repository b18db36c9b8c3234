"""All the roots for each draw, and their weights.

The first start is predicted from the nearest anchor, a known root with its Jacobian. More starts would mostly
find the same root again, so only a random share of the draws gets them, and what they find there counts for the
others too: its weight is divided by that share. The estimate is the same on average as if all had every start.
"""

import numpy as np

from omc_mpi.methods.exact.charts import Chart
from omc_mpi.methods.exact.newton import Newton, invert
from omc_mpi.methods.exact.space import Space, inside, log_normal
from omc_mpi.methods.exact.stencil import Stencil
from omc_mpi.numerics.arrays import Array, Fields, Plan, apply_matrix, row_dot, row_norm
from omc_mpi.numerics.streams import Stream
from omc_mpi.results.status import Status

ANCHOR_TURNS = 3
"""One further start in this many comes from the prior, and the rest from anchors."""


def anchor_plan(chart: Chart, z: Array, jacobians: Array) -> Plan:
    """The linear model of b as a function of a around each of these roots."""
    inverse, log_det = invert(jacobians @ chart.solved)
    anchors = {
        "anchor_a": z @ chart.drawn,
        "anchor_b": z @ chart.solved,
        "anchor_slope": -inverse @ jacobians @ chart.drawn,
        "anchor_inverse": inverse,
        "anchor_log_det": log_det,
    }
    return {name: values[np.isfinite(log_det)] for name, values in anchors.items()}


class RootFinder:
    def __init__(self, space: Space, stencil: Stencil, plan: Plan, rows: Array, a: Array) -> None:
        self._space, self._stencil, self._plan, self._rows = space, stencil, plan, rows
        self._tasks, self._stream = space.evaluator.tasks[rows], Stream(plan["seed"], plan["name"])
        self._base = apply_matrix(plan["drawn"], a)
        guesses, lengths = [], []
        for centre, root, slope in zip(plan["anchor_a"], plan["anchor_b"], plan["anchor_slope"], strict=True):
            shift = apply_matrix(slope, a - centre)
            guesses.append(root + shift)
            lengths.append(row_dot(a - centre, a - centre) + row_dot(shift, shift))
        self._guesses = np.clip(np.stack(guesses, axis=1), -6, 6)
        self._nearest = np.argmin(lengths, axis=0)
        self._novelty = np.full(self._guesses.shape[:2], np.inf)
        """How far each anchor's guess is from every start and root so far."""
        shape = (len(a), plan["slots"])
        self._z = np.full((*shape, self._base.shape[1]), np.nan)
        self._log_density, self._distance = np.full(shape, -np.inf), np.full(shape, np.inf)
        self._status = np.full(shape, Status.DUPLICATE, np.int8)
        self._late, self._crowded = np.zeros(shape, bool), np.zeros(len(a), bool)

    def weigh(self, log_proposal: Array) -> Fields:
        """A round's fields. Slot 0 is the first start's, and the others hold the roots of further starts."""
        everyone = np.arange(len(self._rows))
        first = self._solve(everyone, self._guesses[everyone, self._nearest], self._nearest)
        self._keep(first, everyone, everyone, np.zeros_like(everyone))
        share = self._plan["thoroughness"][(first.status == Status.ACCEPTED).astype(int)]
        self._look_further(np.flatnonzero(self._stream.uniform(self._tasks, 1)[:, 0] < share))

        log_weight = self._log_density - log_proposal[:, None] - np.log(self._space.model.scale).sum()
        log_weight[:, 1:] -= np.log(share)[:, None]
        found = log_weight > -np.inf
        theta = np.repeat(self._space.theta(first.z)[:, None], found.shape[1], axis=1)
        theta[found] = self._space.theta(self._z[found])
        return {
            "theta": theta,
            "log_weight": log_weight,
            "distance": self._distance,
            "status": self._status,
            "z": self._z[everyone, log_weight.argmax(axis=1)],
            "late": self._late,
            "crowded": self._crowded,
        }

    def _look_further(self, live: Array) -> None:
        """Try starts until `patience` of them in a row bring no new root."""
        patience, slots = self._plan["patience"], self._plan["slots"]
        filled, fruitless = np.ones(len(self._rows), int), np.zeros(len(self._rows), int)
        turn = 0
        while len(live := live[(fruitless[live] < patience) & ~self._crowded[live]]):
            turn += 1
            if turn % ANCHOR_TURNS:
                anchor = self._novelty[live].argmax(axis=1)
                start = self._guesses[live, anchor]
            else:
                anchor = self._nearest[live]
                start = self._stream.normal(self._tasks[live], self._guesses.shape[2], draw=turn)
            solver = self._solve(live, start, anchor)
            new = solver.status == Status.ACCEPTED
            self._crowded[live] = new & (filled[live] == slots)
            kept = np.flatnonzero(new & ~self._crowded[live])
            lucky = live[kept]
            self._keep(solver, kept, lucky, filled[lucky])
            self._late[lucky, filled[lucky]] = fruitless[lucky] >= 2 * patience // 3
            filled[lucky] += 1
            fruitless[live] = np.where(new, 0, fruitless[live] + 1)

    def _solve(self, live: Array, start: Array, anchor: Array) -> Newton:
        z = self._base[live] + apply_matrix(self._stencil.basis, start)
        z = np.where(inside(z)[:, None], z, self._base[live])
        inverse, log_det = self._plan["anchor_inverse"][anchor], self._plan["anchor_log_det"][anchor]
        solver = Newton(self._space, self._stencil, self._plan["units"], self._rows[live], z, inverse, log_det)
        solver.run(self._z[live], self._plan["limit"] or np.inf, np.ptp(self._plan["anchor_log_det"]) > 0.1)
        for visited in (start, apply_matrix(self._stencil.basis.T, solver.z)):
            self._novelty[live] = np.minimum(self._novelty[live], row_norm(self._guesses[live] - visited[:, None]))
        return solver

    def _keep(self, solver: Newton, entries: Array, live: Array, slot: Array) -> None:
        self._status[live, slot] = solver.status[entries]
        self._distance[live, slot] = row_norm(solver.residuals[entries])
        root = solver.status[entries] == Status.ACCEPTED
        entries, live, slot = entries[root], live[root], slot[root]
        self._z[live, slot] = solver.z[entries]
        self._log_density[live, slot] = log_normal(solver.z[entries]).sum(axis=1) - solver.log_det[entries]
