"""All the roots for each draw, and their weights.

The first start is predicted from the nearest anchor, a known root with its Jacobian. More starts would mostly
find the same root again, so only a random share of the draws gets them, and what they find there counts for the
others too: its weight is divided by that share. The estimate is the same on average as if all had every start.

Where roots come in pairs, det(J·B) has one sign at each. To save simulations, a draw may pick a sign at random and
keep only roots of that sign, with their weights divided by its chance. That too leaves the average as it is.
"""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.methods.exact.solving.charts import Chart
from omc_mpi.methods.exact.solving.newton import RootSolver, invert
from omc_mpi.methods.exact.solving.space import Space, inside
from omc_mpi.methods.exact.solving.stencil import Stencil
from omc_mpi.methods.exact.solving.tasks import SpacePlan
from omc_mpi.numerics.arrays import Array, apply_matrix, log_normal, row_dot, row_norm
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.results.ensemble import Particles
from omc_mpi.results.status import Status

ANCHOR_TURNS = 3  # One further start in this many comes from the prior, and the rest from anchors.
FARTHEST_GUESS = 6
SLACK_SHARE, MOST_SLACK = 0.02, 1e-3  # With no fold near, a root is found at this share of the roots' spread.
VARYING = 0.1  # A spread of the anchors' log determinants beyond which none will be the true one.


@dataclass
class Anchors(Rows):
    """The linear model of b as a function of a around known roots."""

    a: Array  # (n, D - Dy)
    b: Array  # (n, Dy)
    slope: Array  # (n, Dy, D - Dy)
    inverse: Array  # (n, Dy, Dy)
    log_det: Array

    @staticmethod
    def at(chart: Chart, z: Array, jacobians: Array) -> "Anchors":
        inverse, log_det = invert(jacobians @ chart.solved)
        anchors = Anchors(z @ chart.drawn, z @ chart.solved, -inverse @ jacobians @ chart.drawn, inverse, log_det)
        return anchors[np.isfinite(log_det)]


@dataclass
class Draws(Rows):
    a: Array  # (n, D - Dy)
    log_proposal: Array


@dataclass
class Roots(Particles):
    """Slot 0 is the first start's, and the others hold the roots of further starts."""

    z: Array = ABSENT  # (n, D): the heaviest root.
    late: Array = ABSENT  # (n, K): found only by the last starts.
    crowded: Array = ABSENT  # (n,): with more roots than slots.


@dataclass(frozen=True)
class ExactRound(SpacePlan[Roots]):
    name: str
    seed: int
    solved: Array  # This and `drawn` are the chart's.
    drawn: Array
    anchors: Anchors
    thoroughness: Array  # The share of draws that get further starts: where the first found no root, and where it did.
    patience: int  # Further starts go on until so many in a row bring no new root.
    slots: int
    limit: int | None
    positive_share: float | None = None  # The chance of picking the positive sign, if draws pick one.
    gives = Roots

    def basis(self, dim: int) -> Array:
        return self.solved

    def work(self, space: Space, stencil: Stencil, rows: Array, carried: Draws) -> Roots:
        if self.positive_share is not None:
            signs = _signs(self.anchors.inverse)
            spread = min(self.anchors.b[signs == sign].std(axis=0).min() for sign in (1, -1))
            space = replace(space, slack=min(MOST_SLACK, SLACK_SHARE * spread))
        return _RootFinder(space, stencil, self, rows, carried.a).weigh(carried.log_proposal)


class _RootFinder:
    def __init__(self, space: Space, stencil: Stencil, plan: ExactRound, rows: Array, a: Array) -> None:
        self._space, self._stencil, self._plan, self._rows = space, stencil, plan, rows
        self._tasks, self._stream = space.evaluator.tasks[rows], Stream(plan.seed, plan.name)
        self._base, shape, guesses, lengths = apply_matrix(plan.drawn, a), (len(a), plan.slots), [], []
        for centre, root, slope in zip(plan.anchors.a, plan.anchors.b, plan.anchors.slope, strict=True):
            guesses.append(root + (shift := apply_matrix(slope, a - centre)))
            lengths.append(row_dot(a - centre, a - centre) + row_dot(shift, shift))
        self._guesses = np.clip(np.stack(guesses, axis=1), -FARTHEST_GUESS, FARTHEST_GUESS)
        self._sign, self._chance = np.zeros(len(a)), np.ones(len(a))
        if plan.positive_share is not None:
            positive = self._stream.uniform(self._tasks, 2)[:, 1] < plan.positive_share
            self._sign, self._chance = (
                np.where(positive, 1, -1),
                np.where(positive, plan.positive_share, 1 - plan.positive_share),
            )
        self._nearest = np.argmin(
            np.where(_signs(plan.anchors.inverse)[:, None] == -self._sign, np.inf, lengths), axis=0
        )
        self._novelty = np.full(self._guesses.shape[:2], np.inf)  # Each guess's distance from every start and root.
        self._z = np.full((*shape, self._base.shape[1]), np.nan)
        self._found = Roots(
            ABSENT, np.full(shape, np.inf), np.full(shape, -np.inf), np.full(shape, Status.DUPLICATE, np.int8)
        )
        self._found.late, self._found.crowded = np.zeros(shape, bool), np.zeros(len(a), bool)

    def weigh(self, log_proposal: Array) -> Roots:
        everyone, roots = np.arange(len(self._rows)), self._found
        first = self._solve(everyone, self._guesses[everyone, self._nearest], self._nearest)
        self._keep(first, everyone, everyone, np.zeros_like(everyone))
        share = self._plan.thoroughness[(first.status == Status.ACCEPTED).astype(int)]
        self._look_further(np.flatnonzero(self._stream.uniform(self._tasks, 1)[:, 0] < share))

        roots.log_weight = roots.log_weight - log_proposal[:, None] - np.log(self._space.model.scale).sum()
        roots.log_weight -= np.log(self._chance)[:, None]
        roots.log_weight[:, 1:] -= np.log(share)[:, None]
        roots.theta = np.repeat(self._space.theta(first.z)[:, None], self._plan.slots, axis=1)
        roots.theta[roots.log_weight > -np.inf] = self._space.theta(self._z[roots.log_weight > -np.inf])
        roots.status[(roots.status == Status.ACCEPTED) & (roots.log_weight == -np.inf)] = Status.UNREACHABLE
        roots.z = self._z[everyone, roots.log_weight.argmax(axis=1)]
        return roots

    def _look_further(self, live: Array) -> None:
        patience, crowded, turn = self._plan.patience, self._found.crowded, 0
        filled, fruitless = np.ones(len(self._rows), int), np.zeros(len(self._rows), int)
        while len(live := live[(fruitless[live] < patience) & ~crowded[live]]):
            if (turn := turn + 1) % ANCHOR_TURNS:
                anchor = self._novelty[live].argmax(axis=1)
                solver = self._solve(live, self._guesses[live, anchor], anchor)
            else:
                start = self._stream.normal(self._tasks[live], self._guesses.shape[2], draw=turn)
                solver = self._solve(live, start, self._nearest[live])
            new = solver.status == Status.ACCEPTED
            crowded[live] = new & (filled[live] == self._plan.slots)
            lucky = live[kept := np.flatnonzero(new & ~crowded[live])]
            self._keep(solver, kept, lucky, filled[lucky])
            self._found.late[lucky, filled[lucky]] = fruitless[lucky] >= 2 * patience // 3  # In its last third.
            filled[lucky] += 1
            fruitless[live] = np.where(new, 0, fruitless[live] + 1)

    def _solve(self, live: Array, start: Array, anchor: Array) -> RootSolver:
        z, anchors = self._base[live] + apply_matrix(self._stencil.basis, start), self._plan.anchors
        z, near = np.where(inside(z)[:, None], z, self._base[live]), (anchors.inverse[anchor], anchors.log_det[anchor])
        solver = RootSolver(self._space, self._stencil, self._plan.derivatives.units, self._rows[live], z, *near)
        solver.run(
            self._z[live],
            self._plan.limit or np.inf,
            np.ptp(anchors.log_det) > VARYING and self._plan.positive_share is None,
        )
        for visited in (start, apply_matrix(self._stencil.basis.T, solver.z)):
            self._novelty[live] = np.minimum(self._novelty[live], row_norm(self._guesses[live] - visited[:, None]))
        return solver

    def _keep(self, solver: RootSolver, entries: Array, live: Array, slot: Array) -> None:
        root = solver.status[entries] == Status.ACCEPTED
        self._found[live, slot] = Particles(ABSENT, row_norm(solver.residuals[entries]), status=solver.status[entries])
        entries, live, slot = entries[root], live[root], slot[root]
        self._z[live, slot] = solver.z[entries]
        if self._plan.positive_share is not None:
            own = _signs(solver.inverse[entries]) == self._sign[live]
            entries, live, slot = entries[own], live[own], slot[own]
        self._found.log_weight[live, slot] = log_normal(solver.z[entries]).sum(axis=1) - solver.log_det[entries]
        self._found.log_weight[live, slot] += self._space.log_factors(self._rows[live], solver.z[entries])


def _signs(matrices: Array) -> Array:
    return np.linalg.slogdet(matrices)[0]
