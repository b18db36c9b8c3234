"""A particle's work in one round: draw θ and u, simulate, and repeat until it is within ε or at the cap.

A particle's attempts are independent and alike, so the θ that it ends on says nothing of how many it took.
That is why neither the cap, nor a draw outside the prior, nor a pause for the budget biases the posterior.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.mixture import Given, Mixture, Normals
from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.methods.abc.proposals import Kernels, Parents
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluation.evaluator import Evaluator

MISSES_PER_DRAW = 32
"""A particle that has missed k times tries k / 32 at once. About 1.5% of simulations then come after a hit,
and are counted; but 100,000 attempts take 300 calls."""
NUMBERS_PER_CALL = 2**20
DRAWS_PER_SIMULATION = 30  # Draws outside the prior are free, so their cap is this many times that on simulations.
NEED_RESIDUALS = ("aw-smc",)  # However many they are.
FITTED_SHARE = 0.9  # The prior has the rest, which bounds the weights whatever a fitted normal has missed.


@dataclass
class Attempts(Rows):
    """Until a particle is accepted, it holds the nearest of its misses. With all this it can go on in a later round."""

    simulations: Array  # (n,), in the whole run.
    theta: Array = ABSENT  # (n, 1, Dθ)
    distance: Array = ABSENT  # (n, 1), like `log_weight` and `status`.
    attempts: Array = ABSENT  # (n,): the draws from this stream.
    cost: Array = ABSENT  # (n,): the simulations that they took.
    residual: Array = ABSENT  # (n, Dy)
    log_weight: Array = ABSENT
    status: Array = ABSENT


@dataclass(frozen=True)
class AbcRound(Plan[Attempts]):
    stream: str
    epsilon: float
    cap: int
    fit: Parents | Normals | None = None
    own_proposal: bool = False  # Without a fit, whether to draw from the model's proposal in place of the prior.
    scouts: Attempts | None = None  # The first particles, which have gone ahead.
    keeps_residuals: bool = False
    gives = Attempts

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Attempts | None) -> Attempts:
        tasks = evaluator.tasks
        keeps_residuals = self.keeps_residuals or setup.settings.method in NEED_RESIDUALS
        state = _blank(len(tasks), setup.model, keeps_residuals=keeps_residuals)
        if carried is not None:
            state[:] = carried
        scouted = tasks < len(self.scouts or ())
        if self.scouts is not None:
            state[scouted] = self.scouts[tasks[scouted]]
        attempting = _Attempting(self, setup, evaluator, state)
        attempting.run(np.flatnonzero(~scouted))
        attempting.weigh()
        return state

    def proposal(self, model: Model) -> Mixture:
        if isinstance(self.fit, Parents):
            return Mixture(base=Kernels(self.fit, model.prior))
        if self.fit:
            return Mixture((self.fit,), (FITTED_SHARE,), Given(model.prior))
        return Mixture(base=Given((self.own_proposal and model.proposal) or model.prior))


@dataclass
class _Attempting:
    """It changes `state` in place. `rows` always names the particles that a step concerns."""

    plan: AbcRound
    setup: Setup
    evaluator: Evaluator
    state: Attempts

    def __post_init__(self) -> None:
        self._model = self.setup.model
        self._proposal = self.plan.proposal(self._model)

    def run(self, rows: Array) -> None:
        model = self._model
        most_draws = max(1, NUMBERS_PER_CALL // ((model.u_dim or 1) + len(model.observed) + model.prior.dim))
        made = 0
        while made < DRAWS_PER_SIMULATION * self.plan.cap:
            able = (self.evaluator.spent[rows] < self.plan.cap) & ~self.evaluator.halted[rows]
            rows = rows[able & (self.state.distance[rows, 0] > self.plan.epsilon)]
            if not len(rows):
                break
            block = min(max(1, made // MISSES_PER_DRAW), most_draws)
            at_once = most_draws // block
            for first in range(0, len(rows), at_once):
                self._try(rows[first : first + at_once], block)
            made += block
        self.state.cost += self.evaluator.spent

    def weigh(self) -> None:
        state = self.state
        accepted = state.distance[:, 0] <= self.plan.epsilon
        state.log_weight = np.full(state.distance.shape, -np.inf)
        if accepted.any():
            theta = state.theta[accepted, 0]
            state.log_weight[accepted, 0] = self._model.prior.log_density(theta) - self._proposal.log_density(theta)
        endings = [state.log_weight > -np.inf, state.distance < np.inf]
        state.status = np.select(endings, [Status.ACCEPTED, Status.REJECTED], Status.FAILED).astype(np.int8)

    def _try(self, rows: Array, block: int) -> None:
        """So many further attempts for each particle."""
        owners = np.repeat(rows, block)
        tasks = self.evaluator.tasks[owners]
        numbers = (self.state.attempts[rows, None] + np.arange(block)).ravel()
        uniform = self._stream("theta").uniform(tasks, self._model.prior.dim + 1, draw=numbers)
        theta = self._proposal.draw(self._proposal.choose(1 - uniform[:, 0]), uniform[:, 1:], spare=uniform[:, 0])

        inside = self._model.prior.contains(theta).reshape(-1, block)
        paid = self.evaluator.spent[rows, None] + inside.cumsum(axis=1) <= self.plan.cap
        asked = np.flatnonzero(inside & paid)
        u = self._stream("u").uniform(tasks[asked], self._model.u_dim or 1, draw=numbers[asked])
        self._keep_nearest(rows, theta, asked, self.evaluator.residuals(owners[asked], theta[asked], u))

    def _keep_nearest(self, rows: Array, theta: Array, asked: Array, residuals: Array) -> None:
        """But the first hit, not the best one: that would favour small distances."""
        state = self.state
        block = len(theta) // len(rows)
        distance = np.full(len(theta), np.inf)
        distance[asked] = row_norm(residuals)
        turn = np.maximum(distance, self.plan.epsilon).reshape(-1, block).argmin(axis=1)
        chosen = np.arange(len(rows)) * block + turn
        state.attempts[rows] += np.where(distance[chosen] <= self.plan.epsilon, turn + 1, block)

        nearer = distance[chosen] < state.distance[rows, 0]
        rows = rows[nearer]
        chosen = chosen[nearer]
        state.theta[rows, 0] = theta[chosen]
        state.distance[rows, 0] = distance[chosen]
        if state.residual is not None:
            state.residual[rows] = residuals[np.searchsorted(asked, chosen)]

    def _stream(self, purpose: str) -> Stream:
        return Stream(self.setup.settings.seed, f"{self.plan.stream} {purpose}")


def _blank(count: int, model: Model, *, keeps_residuals: bool) -> Attempts:
    return Attempts(
        simulations=np.zeros(count, np.int32),
        theta=np.tile(model.prior.median, (count, 1, 1)),
        distance=np.full((count, 1), np.inf),
        attempts=np.zeros(count, np.int64),
        cost=np.zeros(count, np.int64),
        residual=np.zeros((count, len(model.observed))) if keeps_residuals else ABSENT,
        log_weight=np.zeros((count, 1)),
        status=np.zeros((count, 1), np.int8),
    )
