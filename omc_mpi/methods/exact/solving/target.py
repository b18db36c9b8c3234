"""The density of the data given the drawn directions a: a sum over the roots b, each N(b) / |det(J·B)|.

The first start is predicted from the nearest anchor, a known root with its Jacobian. More starts would mostly
find the same root again, so only a random share of the draws gets them, and what they find there counts for the
others too: its term is divided by that share (Horvitz and Thompson 1952). So the sum stays unbiased.

Where roots come in pairs, det(J·B) has one sign at each. To save simulations, a draw may pick a sign at random and
keep only roots of that sign, with their terms divided by its chance. That too leaves the average as it is.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference.stages import Setup, Transform
from omc_mpi.methods.exact.scores import SCORE_LIMIT, inside, near_the_limit
from omc_mpi.methods.exact.solving.charts import Chart
from omc_mpi.methods.exact.solving.newton import RootSolver, inverses_and_log_dets
from omc_mpi.methods.exact.solving.space import Space
from omc_mpi.methods.exact.solving.stencil import Stencil
from omc_mpi.methods.exact.solving.tasks import System
from omc_mpi.methods.exact.target import MATERIAL_WEIGHT, Target, Weighed
from omc_mpi.numerics.arrays import Array, apply_matrix, log_normal, row_dot, row_norm
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.results import findings
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluation.evaluator import Evaluator

PRIOR_START_EVERY = 3  # One further start in this many comes from the prior, and the rest from anchors.
FARTHEST_GUESS = 6
# With no fold near, a root is found at this share of the roots' spread.
SLACK_SHARE = 0.02
MOST_SLACK = 1e-3
VARYING_LOG_DET = 0.1  # A spread among the anchors beyond which none will have the true one.
MOST_PATIENCE = 24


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
        inverse, log_det = inverses_and_log_dets(jacobians @ chart.solved)
        slope = -inverse @ jacobians @ chart.drawn
        anchors = Anchors(z @ chart.drawn, z @ chart.solved, slope, inverse, log_det)
        return anchors[np.isfinite(log_det)]


@dataclass(frozen=True)
class Effort:
    """How hard a draw looks for roots."""

    thoroughness: Array  # The share of draws that get further starts: where the first found no root, and where it did.
    patience: int  # Further starts go on until so many in a row bring no new root.
    slots: int  # The most terms of one draw.
    limit: int | None  # On its simulations.


@dataclass
class SolvedPoints(Weighed):
    """Term 0 is the first start's, and the others are the roots of further starts."""

    z: Array = ABSENT  # (n, D): the heaviest root.
    late: Array = ABSENT  # (n, K): found only by the last starts.
    crowded: Array = ABSENT  # (n,): with more roots than slots.


@dataclass(frozen=True)
class SolvedTarget(Target[SolvedPoints]):
    system: System
    chart: Chart
    anchors: Anchors
    effort: Effort
    gives = SolvedPoints

    @property
    def transform(self) -> Transform | None:
        return self.system.equations.transform

    def parameter_axes(self, parameters: int) -> Array:
        return self.chart.drawn[:parameters]

    def estimate(self, setup: Setup, evaluator: Evaluator, points: Array) -> SolvedPoints:
        stream = Stream(setup.settings.seed, self.label)

        def work(space: Space, stencil: Stencil, rows: Array) -> SolvedPoints:
            space = replace(space, slack=self._slack())
            return _RootSum(self, space, stencil, stream, rows, points[rows]).run()

        return self.system.in_chunks(setup, evaluator, work, basis=self.chart.solved)

    def doubts(self, rows: SolvedPoints) -> Iterator[findings.Finding]:
        crowded = rows.share(rows.crowded)
        if crowded > MATERIAL_WEIGHT:
            yield findings.CROWDED(share=crowded, most=self.effort.slots - 1)
        late = rows.share(rows.late)
        if late > MATERIAL_WEIGHT:
            yield findings.LATE_ROOTS(share=late)
        elif self.effort.patience == MOST_PATIENCE:
            yield findings.RUGGED()
        if self.chart.folded and not self.effort.patience:
            yield findings.ONE_START()
        extreme = rows.share(near_the_limit(rows.z))
        if extreme > MATERIAL_WEIGHT:
            yield findings.CUT_OFF(share=extreme, reach=SCORE_LIMIT)

    def _slack(self) -> float:
        if self.chart.positive_share is None:
            return 0.0
        signs = _signs(self.anchors.inverse)
        spread = min(self.anchors.b[signs == sign].std(axis=0).min() for sign in (1, -1))
        return min(MOST_SLACK, SLACK_SHARE * spread)


class _RootSum:
    """The state of the search for the roots of some draws. `live` always names those that a step concerns."""

    def __init__(
        self, target: SolvedTarget, space: Space, stencil: Stencil, stream: Stream, rows: Array, points: Array
    ) -> None:
        self._target = target
        self._space = space
        self._stencil = stencil
        self._stream = stream
        self._rows = rows
        self._tasks = space.evaluator.tasks[rows]
        self._base = apply_matrix(target.chart.drawn, points)  # z where b is 0.
        self._sign, self._chance_of_sign = self._pick_signs()
        self._guesses, self._nearest = self._guess_from_anchors(points)
        self._novelty = np.full(self._guesses.shape[:2], np.inf)  # Each guess's distance from every start and root.

        shape = (len(points), target.effort.slots)
        self._roots = np.full((*shape, self._base.shape[1]), np.nan)
        self._terms = SolvedPoints(
            theta=ABSENT,
            distance=np.full(shape, np.inf),
            status=np.full(shape, Status.DUPLICATE, np.int8),
            point=points,
            log_likelihood=np.full(shape, -np.inf),
            late=np.zeros(shape, bool),
            crowded=np.zeros(len(points), bool),
        )

    def run(self) -> SolvedPoints:
        everyone = np.arange(len(self._rows))
        first = self._solve(everyone, self._guesses[everyone, self._nearest], self._nearest)
        self._keep(first, entries=everyone, live=everyone, slot=np.zeros_like(everyone))
        has_root = first.status == Status.ACCEPTED
        thoroughness = self._target.effort.thoroughness[has_root.astype(int)]
        self._look_further(np.flatnonzero(self._stream.uniform(self._tasks, 1)[:, 0] < thoroughness))

        terms = self._terms
        terms.log_likelihood -= self._log_divisor()[:, None]
        terms.log_likelihood[:, 1:] -= np.log(thoroughness)[:, None]
        counted = terms.log_likelihood > -np.inf
        terms.theta = np.repeat(self._space.theta(first.z)[:, None], self._target.effort.slots, axis=1)
        terms.theta[counted] = self._space.theta(self._roots[counted])
        terms.status[(terms.status == Status.ACCEPTED) & ~counted] = Status.UNREACHABLE
        terms.z = self._roots[everyone, terms.log_likelihood.argmax(axis=1)]
        return terms

    def _log_divisor(self) -> Array:
        """Of every term: N(a), which leaves N(b) of N(z); the residuals' units; and the chance of the sign."""
        model = self._space.model
        log_units = np.log(model.scale[self._space.equations.statistics(model)]).sum()
        return self._target.log_prior(self._terms.point) + log_units + np.log(self._chance_of_sign)

    def _pick_signs(self) -> tuple[Array, Array]:
        """Each draw's sign, or 0 if it takes any; and the chance of that."""
        share = self._target.chart.positive_share
        if share is None:
            return np.zeros(len(self._rows)), np.ones(len(self._rows))
        positive = self._stream.uniform(self._tasks, 2)[:, 1] < share
        return np.where(positive, 1, -1), np.where(positive, share, 1 - share)

    def _guess_from_anchors(self, points: Array) -> tuple[Array, Array]:
        """Each anchor's prediction of b, `(n, anchors, Dy)`; and for each draw, the nearest anchor of its sign."""
        anchors = self._target.anchors
        guesses = []
        squared_distances = []
        for a, b, slope in zip(anchors.a, anchors.b, anchors.slope, strict=True):
            offset = points - a
            shift = apply_matrix(slope, offset)
            guesses.append(b + shift)
            squared_distances.append(row_dot(offset, offset) + row_dot(shift, shift))
        other_sign = _signs(anchors.inverse)[:, None] == -self._sign
        nearest = np.where(other_sign, np.inf, squared_distances).argmin(axis=0)
        return np.clip(np.stack(guesses, axis=1), -FARTHEST_GUESS, FARTHEST_GUESS), nearest

    def _look_further(self, live: Array) -> None:
        effort = self._target.effort
        crowded = self._terms.crowded
        filled = np.ones(len(self._rows), int)
        fruitless = np.zeros(len(self._rows), int)  # Starts in a row.
        for turn in itertools.count(1):
            live = live[(fruitless[live] < effort.patience) & ~crowded[live]]
            if not len(live):
                return
            solver = self._solve_from_another_start(live, turn)
            new = solver.status == Status.ACCEPTED
            crowded[live] = new & (filled[live] == effort.slots)
            kept = np.flatnonzero(new & ~crowded[live])
            lucky = live[kept]
            self._keep(solver, entries=kept, live=lucky, slot=filled[lucky])
            self._terms.late[lucky, filled[lucky]] = fruitless[lucky] >= 2 * effort.patience // 3  # Its last third.
            filled[lucky] += 1
            fruitless[live] = np.where(new, 0, fruitless[live] + 1)

    def _solve_from_another_start(self, live: Array, turn: int) -> RootSolver:
        if turn % PRIOR_START_EVERY:
            anchor = self._novelty[live].argmax(axis=1)
            return self._solve(live, self._guesses[live, anchor], anchor)
        start = self._stream.normal(self._tasks[live], self._guesses.shape[2], draw=turn)
        return self._solve(live, start, self._nearest[live])

    def _solve(self, live: Array, start: Array, anchor: Array) -> RootSolver:
        target = self._target
        z = self._base[live] + apply_matrix(self._stencil.basis, start)
        solver = RootSolver(
            self._space,
            self._stencil,
            self._rows[live],
            np.where(inside(z)[:, None], z, self._base[live]),
            units=target.system.units,
            inverse=target.anchors.inverse[anchor],
            log_det=target.anchors.log_det[anchor],
        )
        varying = np.ptp(target.anchors.log_det) > VARYING_LOG_DET and target.chart.positive_share is None
        solver.run(self._roots[live], limit=target.effort.limit or np.inf, varying=varying)
        end = apply_matrix(self._stencil.basis.T, solver.z)
        for visited in (start, end):
            self._novelty[live] = np.minimum(self._novelty[live], row_norm(self._guesses[live] - visited[:, None]))
        return solver

    def _keep(self, solver: RootSolver, *, entries: Array, live: Array, slot: Array) -> None:
        """Enter these entries of the solver in the draws' slots."""
        z = solver.z[entries]
        is_root = solver.status[entries] == Status.ACCEPTED
        self._terms.distance[live, slot] = row_norm(solver.residuals[entries])
        self._terms.status[live, slot] = solver.status[entries]
        self._roots[live[is_root], slot[is_root]] = z[is_root]

        counts = is_root
        if self._target.chart.positive_share is not None:
            counts = is_root & (_signs(solver.inverse[entries]) == self._sign[live])
        log_term = log_normal(z[counts]).sum(axis=1) - solver.log_det[entries[counts]]
        log_term += self._space.log_factors(self._rows[live[counts]], z[counts])
        self._terms.log_likelihood[live[counts], slot[counts]] = log_term


def _signs(matrices: Array) -> Array:
    return np.linalg.slogdet(matrices).sign
