"""One root of f(z) = y along the solved directions, from one start, with its determinant.

Damped Newton steps, with Broyden's update in place of a new Jacobian for as long as that is the cheaper way.
Progress is measured in z, so the units of the statistics do not matter.
"""

import numpy as np

from omc_mpi.methods.exact.solving.space import REACH, Space, inside, transform
from omc_mpi.methods.exact.solving.stencil import Stencil
from omc_mpi.numerics.arrays import Array, apply_matrix, row_dot, row_norm
from omc_mpi.results.status import Status

ITERATIONS = 100
LONGEST_MOVE = 3.0
LEAST_DAMPING, DAMPING_FACTOR = 0.01, 3
GOOD_START = 0.05  # How far a prediction typically is from its root, where there is slack.
SHORTEST_MOVE = 1e-3  # With less room before the cut, a search is blocked.
CONVERGED, CERTAIN_SLACK = 1e-5, 5  # The reduction that a solve needs; and the tolerances left to a tested Jacobian.
CHEAP = 2  # A Jacobian that costs no more simulations than this is taken before the first step.
SETBACKS, PROGRESS = 3, 0.9  # So many new Jacobians in a row may leave more than this share of the residual.
LINEAR = 2e-4  # The relative error below which an old Jacobian still counts as the true one.
SAME_ROOT = 30  # In tolerances.


def invert(matrices: Array) -> tuple[Array, Array]:
    """Inverses and log |det|. A singular matrix gives -inf, and one with NaN gives NaN."""
    log_det = np.linalg.slogdet(matrices)[1]
    usable = np.isfinite(log_det)[:, None, None]
    return np.linalg.inv(np.where(usable, matrices, np.eye(matrices.shape[1]))), log_det


class RootSolver:
    """After `run`, each row has a `status`; where that is ACCEPTED, `z` is a root and `log_det` belongs to it."""

    def __init__(
        self, space: Space, stencil: Stencil, units: Array, rows: Array, z: Array, inverse: Array, log_det: Array
    ) -> None:
        """`inverse` and `log_det` are those of a Jacobian from nearby."""
        self._space, self._stencil, self._units, self._rows = space, stencil, units, rows
        self.z, self.inverse, self.log_det = z, inverse, log_det
        self.status = np.where(inside(z), Status.SEARCHING, Status.UNREACHABLE)
        self.residuals = np.full(inverse.shape[:2], np.nan)
        self._fresh, self._certain, self._updated = np.zeros((3, len(z)), bool)
        """Whether the Jacobian is from this z, has been tested there, or has been changed by Broyden's rule."""
        self._damping, self._setbacks = np.ones(len(z)), np.zeros(len(z), int)
        self._misfit = np.full(len(z), np.inf)
        # A new Jacobian pays when the old one would need more steps to converge than the new one costs.
        self._cost = 0 if space.differentiable else stencil.cost
        self._worst_error = max(CONVERGED, space.slack / GOOD_START) ** (1 / (2 + self._cost))

    def run(self, known: Array, limit: float, varying: bool) -> None:
        """`known` is `(n, K, D)`: roots that need not be found again, or NaN. `limit` caps a task's simulations.
        `varying` says that the Jacobian from nearby will not be the true one."""
        live = self._searching(np.arange(len(self.z)))
        self.residuals[live] = self._space.residuals(self._rows[live], self.z[live])
        self.status[live[np.isnan(self.residuals[live, 0])]] = Status.FAILED
        if varying and self._cost <= CHEAP:
            self._refresh(self._searching(live))
        for _ in range(ITERATIONS):
            live = self._searching(live)
            live = live[self._space.evaluator.spent[self._rows[live]] < limit]
            if not len(live):
                break
            step = -transform(self.inverse[live], self.residuals[live])
            move = apply_matrix(self._stencil.basis, step)
            tolerance = self._space.tolerances(self.z[live])
            close = np.abs(move).max(axis=1) < np.where(self._certain[live], CERTAIN_SLACK, 1) * tolerance
            apart = np.abs(known[live] - (self.z[live] + move)[:, None]).max(axis=2)
            repeated = (apart < SAME_ROOT * tolerance[:, None]).any(axis=1)
            done = close & self._certain[live] & ~repeated
            self.status[live[repeated]], self.status[live[done]] = Status.DUPLICATE, Status.ACCEPTED
            self.z[live[done]] += move[done]
            self._certify(live[close & ~done & ~repeated])
            moving = ~close & ~repeated
            self._try(live[moving], step[moving], move[moving])
        self.status[self.status == Status.SEARCHING] = Status.EXHAUSTED
        # At a minimum of the residual the linear model sees no root within reach either. That is no failure.
        stalled = np.flatnonzero((self.status == Status.STALLED) & np.isfinite(self.log_det))
        move = apply_matrix(self._stencil.basis, transform(self.inverse[stalled], self.residuals[stalled]))
        self.status[stalled[~inside(self.z[stalled] - move)]] = Status.UNREACHABLE

    def _searching(self, live: Array) -> Array:
        return live[(self.status[live] == Status.SEARCHING) & ~self._space.evaluator.halted[self._rows[live]]]

    def _try(self, live: Array, step: Array, move: Array) -> None:
        room = ((REACH - np.sign(move) * self.z[live]) / np.abs(move)).min(axis=1)
        length = np.abs(move).max(axis=1)
        share = np.minimum(self._damping[live] * np.minimum(1, LONGEST_MOVE / length), room)
        blocked = ~(room * length > SHORTEST_MOVE) & ~(room >= 1)
        self.status[live[blocked & self._fresh[live]]] = Status.UNREACHABLE
        self._refresh(live[blocked & ~self._fresh[live]])
        live, step, move, share = live[~blocked], step[~blocked], move[~blocked], share[~blocked, None]

        trial = self.z[live] + share * move
        found = self._space.residuals(self._rows[live], trial)
        following = -transform(self.inverse[live], found)
        better = row_norm(following) < row_norm(step)
        self._retreat(live[~better])
        self.z[live[better]], self.residuals[live[better]] = trial[better], found[better]
        self._learn(live[better], (share * step)[better], (step - following)[better])

    def _retreat(self, live: Array) -> None:
        fresh = live[self._fresh[live]]
        self._refresh(live[~self._fresh[live]])
        self._damping[fresh] /= DAMPING_FACTOR
        self.status[fresh[self._damping[fresh] < LEAST_DAMPING]] = Status.STALLED

    def _learn(self, live: Array, taken: Array, felt: Array) -> None:
        """`felt` is the step that would explain the change in the residuals, by the present Jacobian."""
        self._fresh[live] = self._certain[live] = False
        self._damping[live] = np.minimum(1, DAMPING_FACTOR * self._damping[live])
        error = row_norm(taken - felt) / row_norm(taken)
        poor = ~(error < self._worst_error)
        self._refresh(live[poor])
        bent = ~poor & (error > LINEAR)
        live, taken, felt = live[bent], taken[bent], felt[bent]
        correction = (taken - felt) / row_dot(taken, felt)[:, None]
        inverse = self.inverse[live]
        self.inverse[live] = inverse + correction[:, :, None] * np.einsum("ni,nij->nj", taken, inverse)[:, None]
        self._updated[live] = True

    def _refresh(self, live: Array) -> None:
        misfit = row_norm(self.residuals[live] / self._units)
        self._setbacks[live] = np.where(misfit < PROGRESS * self._misfit[live], 0, self._setbacks[live] + 1)
        self._misfit[live] = np.minimum(misfit, self._misfit[live])
        self.status[live[self._setbacks[live] >= SETBACKS]] = Status.STALLED
        live = self._searching(live)
        # After a setback the pattern of zeros is in doubt too.
        doubted = self._setbacks[live] > 0
        for part, jacobians in ((live[~doubted], self._stencil.estimate), (live[doubted], self._stencil.measure)):
            if len(part):
                self._adopt(part, jacobians(*self._at(part)), Status.STALLED)

    def _certify(self, live: Array) -> None:
        """Make `log_det` that of this very point. If the simulator looked linear, one simulation may confirm it."""
        kept = live[~self._updated[live]]
        if len(kept) and self._stencil.basis.shape[1] > 1 and not self._space.differentiable:
            direction, slope = self._stencil.spot_check(*self._at(kept))
            self._certain[kept] = np.abs(transform(self.inverse[kept], slope) - direction).max(axis=1) < LINEAR
        live = live[~self._certain[live]]
        if len(live):
            self._adopt(live, self._stencil.measure(*self._at(live)), Status.SINGULAR)
            self._certain[live] = True

    def _adopt(self, live: Array, jacobians: Array, if_singular: Status) -> None:
        self.inverse[live], self.log_det[live] = invert(jacobians)
        self._fresh[live], self._updated[live] = True, False
        self.status[live[self.log_det[live] == -np.inf]] = if_singular
        self.status[live[np.isnan(jacobians).any(axis=(1, 2))]] = Status.FAILED

    def _at(self, live: Array) -> tuple[Space, Array, Array, Array]:
        return self._space, self._rows[live], self.z[live], self.residuals[live]
