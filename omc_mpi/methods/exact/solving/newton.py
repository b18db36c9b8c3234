"""One root of f(z) = y along the solved directions, from one start, with its determinant.

Damped Newton steps, with the update of Broyden (1965) in place of a new Jacobian for as long as that is the cheaper
way. Progress is measured in z, so the units of the statistics do not matter.
"""

from collections.abc import Callable

import numpy as np

from omc_mpi.methods.exact.scores import SCORE_LIMIT, inside
from omc_mpi.methods.exact.solving.space import Space, times_own
from omc_mpi.methods.exact.solving.stencil import Stencil
from omc_mpi.numerics.arrays import Array, apply_matrix, row_dot, row_norm
from omc_mpi.results.status import Status

MOST_NEWTON_STEPS = 100
LONGEST_MOVE = 3.0
SHORTEST_MOVE = 1e-3  # With less room before the limit, a search is blocked.
LEAST_STEP_SHARE = 0.01
STEP_SHARE_FACTOR = 3
GOOD_START = 0.05  # How far a prediction typically is from its root, where there is slack.
NEEDED_REDUCTION = 1e-5  # Of the residual, in one solve.
CERTAIN_TOLERANCES = 5  # That are left to a Jacobian which has been tested.
CHEAP_JACOBIAN = 2  # One that costs no more simulations than this is taken before the first step.
# So many new Jacobians in a row may leave more than this share of the residual.
MOST_SETBACKS = 3
SETBACK_SHARE = 0.9
STILL_LINEAR = 2e-4  # The relative error below which an old Jacobian still counts as the true one.
SAME_ROOT = 30  # In tolerances.


def inverses_and_log_dets(matrices: Array) -> tuple[Array, Array]:
    """A singular matrix has a log |det| of -inf, and one with NaN has NaN."""
    log_det = np.linalg.slogdet(matrices)[1]
    usable = np.isfinite(log_det)[:, None, None]
    return np.linalg.inv(np.where(usable, matrices, np.eye(matrices.shape[1]))), log_det


class RootSolver:
    """After `run`, each row has a `status`; where that is ACCEPTED, `z` is a root and `log_det` belongs to it."""

    def __init__(
        self, space: Space, stencil: Stencil, rows: Array, z: Array, *, units: Array, inverse: Array, log_det: Array
    ) -> None:
        """`inverse` and `log_det` are those of a Jacobian from nearby."""
        self._space = space
        self._stencil = stencil
        self._rows = rows
        self._units = units
        self.z = z
        self.inverse = inverse
        self.log_det = log_det
        self.status = np.where(inside(z), Status.SEARCHING, Status.UNREACHABLE)
        self.residuals = np.full(inverse.shape[:2], np.nan)
        self._fresh = np.zeros(len(z), bool)  # Whether the Jacobian is from this z.
        self._certain = np.zeros(len(z), bool)  # Whether it has been tested there.
        self._updated = np.zeros(len(z), bool)  # Whether Broyden's rule has changed it.
        self._step_share = np.ones(len(z))
        self._setbacks = np.zeros(len(z), int)
        self._least_misfit = np.full(len(z), np.inf)
        # A new Jacobian pays when the old one would need more steps to converge than the new one costs.
        self._jacobian_cost = 0 if space.differentiable else stencil.cost
        self._worst_error = max(NEEDED_REDUCTION, space.slack / GOOD_START) ** (1 / (2 + self._jacobian_cost))

    def run(self, known: Array, *, limit: float, varying: bool) -> None:
        """`known` is `(n, K, D)`: roots that need not be found again, or NaN. `limit` caps a task's simulations.
        `varying` says that the Jacobian from nearby will not be the true one."""
        live = self._searching(np.arange(len(self.z)))
        self.residuals[live] = self._space.residuals(self._rows[live], self.z[live])
        self.status[live[np.isnan(self.residuals[live, 0])]] = Status.FAILED
        if varying and self._jacobian_cost <= CHEAP_JACOBIAN:
            self._refresh(self._searching(live))
        for _ in range(MOST_NEWTON_STEPS):
            live = self._searching(live)
            live = live[self._space.evaluator.spent[self._rows[live]] < limit]
            if not len(live):
                break
            self._iterate(live, known[live])
        self.status[self.status == Status.SEARCHING] = Status.EXHAUSTED
        self._excuse_those_without_a_root()

    def _searching(self, live: Array) -> Array:
        halted = self._space.evaluator.halted[self._rows[live]]
        return live[(self.status[live] == Status.SEARCHING) & ~halted]

    def _newton_step(self, live: Array) -> tuple[Array, Array]:
        """In the solved directions, and the same in z."""
        step = -times_own(self.inverse[live], self.residuals[live])
        return step, apply_matrix(self._stencil.basis, step)

    def _iterate(self, live: Array, known: Array) -> None:
        step, move = self._newton_step(live)
        tolerance = self._space.tolerances(self.z[live])
        certain = self._certain[live]
        close = np.abs(move).max(axis=1) < np.where(certain, CERTAIN_TOLERANCES, 1) * tolerance
        from_known = np.abs(known - (self.z[live] + move)[:, None]).max(axis=2)
        repeated = (from_known < SAME_ROOT * tolerance[:, None]).any(axis=1)
        self.status[live[repeated]] = Status.DUPLICATE

        done = close & certain & ~repeated
        self.status[live[done]] = Status.ACCEPTED
        self.z[live[done]] += move[done]
        self._certify(live[close & ~certain & ~repeated])
        moving = ~close & ~repeated
        self._step_within_limit(live[moving], step[moving], move[moving])

    def _excuse_those_without_a_root(self) -> None:
        """At a minimum of the residual the linear model sees no root within the limit either. That is no failure."""
        stalled = np.flatnonzero((self.status == Status.STALLED) & np.isfinite(self.log_det))
        _, move = self._newton_step(stalled)
        self.status[stalled[~inside(self.z[stalled] + move)]] = Status.UNREACHABLE

    def _step_within_limit(self, live: Array, step: Array, move: Array) -> None:
        room = ((SCORE_LIMIT - np.sign(move) * self.z[live]) / np.abs(move)).min(axis=1)
        length = np.abs(move).max(axis=1)
        share = np.minimum(self._step_share[live] * np.minimum(1, LONGEST_MOVE / length), room)
        free = (room * length > SHORTEST_MOVE) | (room >= 1)
        self.status[live[~free & self._fresh[live]]] = Status.UNREACHABLE
        self._refresh(live[~free & ~self._fresh[live]])
        self._try(live[free], step[free], move[free], share[free, None])

    def _try(self, live: Array, step: Array, move: Array, share: Array) -> None:
        trial = self.z[live] + share * move
        found = self._space.residuals(self._rows[live], trial)
        following = -times_own(self.inverse[live], found)
        better = row_norm(following) < row_norm(step)
        self._retreat(live[~better])
        self.z[live[better]] = trial[better]
        self.residuals[live[better]] = found[better]
        self._learn(live[better], taken=(share * step)[better], felt=(step - following)[better])

    def _retreat(self, live: Array) -> None:
        fresh = live[self._fresh[live]]
        self._refresh(live[~self._fresh[live]])
        self._step_share[fresh] /= STEP_SHARE_FACTOR
        self.status[fresh[self._step_share[fresh] < LEAST_STEP_SHARE]] = Status.STALLED

    def _learn(self, live: Array, *, taken: Array, felt: Array) -> None:
        """`felt` is the step that would explain the change in the residuals, by the present Jacobian."""
        self._fresh[live] = False
        self._certain[live] = False
        self._step_share[live] = np.minimum(1, STEP_SHARE_FACTOR * self._step_share[live])
        error = row_norm(taken - felt) / row_norm(taken)
        poor = ~(error < self._worst_error)
        self._refresh(live[poor])
        bent = ~poor & (error > STILL_LINEAR)
        self._update_by_broyden(live[bent], taken[bent], felt[bent])

    def _update_by_broyden(self, live: Array, taken: Array, felt: Array) -> None:
        correction = (taken - felt) / row_dot(taken, felt)[:, None]
        inverse = self.inverse[live]
        self.inverse[live] = inverse + correction[:, :, None] * np.einsum("ni,nij->nj", taken, inverse)[:, None]
        self._updated[live] = True

    def _refresh(self, live: Array) -> None:
        misfit = row_norm(self.residuals[live] / self._units)
        gained = misfit < SETBACK_SHARE * self._least_misfit[live]
        self._setbacks[live] = np.where(gained, 0, self._setbacks[live] + 1)
        self._least_misfit[live] = np.minimum(misfit, self._least_misfit[live])
        self.status[live[self._setbacks[live] >= MOST_SETBACKS]] = Status.STALLED
        live = self._searching(live)
        # After a setback the pattern of zeros is in doubt too.
        doubted = self._setbacks[live] > 0
        self._differentiate(live[~doubted], self._stencil.estimate, if_singular=Status.STALLED)
        self._differentiate(live[doubted], self._stencil.measure, if_singular=Status.STALLED)

    def _certify(self, live: Array) -> None:
        """Make `log_det` that of this very point. If the simulator looked linear, one simulation may confirm it."""
        linear = live[~self._updated[live]]
        if len(linear) and self._stencil.basis.shape[1] > 1 and not self._space.differentiable:
            direction, slope = self._stencil.spot_check(*self._at(linear))
            error = np.abs(times_own(self.inverse[linear], slope) - direction).max(axis=1)
            self._certain[linear] = error < STILL_LINEAR
        self._differentiate(live[~self._certain[live]], self._stencil.measure, if_singular=Status.SINGULAR)
        self._certain[live] = True

    def _differentiate(self, live: Array, jacobians_at: Callable[..., Array], *, if_singular: Status) -> None:
        if not len(live):
            return
        jacobians = jacobians_at(*self._at(live))
        self.inverse[live], self.log_det[live] = inverses_and_log_dets(jacobians)
        self._fresh[live] = True
        self._updated[live] = False
        self.status[live[self.log_det[live] == -np.inf]] = if_singular
        self.status[live[np.isnan(jacobians).any(axis=(1, 2))]] = Status.FAILED

    def _at(self, live: Array) -> tuple[Space, Array, Array, Array]:
        return self._space, self._rows[live], self.z[live], self.residuals[live]
