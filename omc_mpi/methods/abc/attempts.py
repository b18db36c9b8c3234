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

STRIDE = 32
"""A particle that has missed k times tries k / STRIDE at once. About 1.5% of simulations then come after a hit,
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
        model, tasks, proposal = setup.model, evaluator.tasks, self.proposal(setup.model)
        state = _blank(len(tasks), model, self.keeps_residuals or setup.settings.method in NEED_RESIDUALS)
        if carried is not None:
            state[:] = carried
        scouted = tasks < (0 if self.scouts is None else len(self.scouts))
        if self.scouts is not None:
            state[scouted] = self.scouts[tasks[scouted]]

        most_rows = max(1, NUMBERS_PER_CALL // ((model.u_dim or 1) + len(model.observed) + model.prior.dim))
        rows, made = np.flatnonzero(~scouted), 0
        while made < DRAWS_PER_SIMULATION * self.cap:
            able = (evaluator.spent[rows] < self.cap) & ~evaluator.halted[rows]
            if not len(rows := rows[able & (state.distance[rows, 0] > self.epsilon)]):
                break
            block = min(max(1, made // STRIDE), most_rows)
            for first in range(0, len(rows), most_rows // block):
                self._try(setup, evaluator, proposal, state, rows[first : first + most_rows // block], block)
            made += block
        state.cost += evaluator.spent

        accepted, state.log_weight = state.distance[:, 0] <= self.epsilon, np.full((len(tasks), 1), -np.inf)
        if len(kept := state.theta[accepted, 0]):
            state.log_weight[accepted, 0] = model.prior.log_density(kept) - proposal.log_density(kept)
        endings = [state.log_weight > -np.inf, state.distance < np.inf]
        state.status = np.select(endings, [Status.ACCEPTED, Status.REJECTED], Status.FAILED).astype(np.int8)
        return state

    def proposal(self, model: Model) -> Mixture:
        if isinstance(self.fit, Parents):
            return Mixture(base=Kernels(self.fit, model.prior))
        if self.fit:
            return Mixture((self.fit,), (FITTED_SHARE,), Given(model.prior))
        return Mixture(base=Given((self.own_proposal and model.proposal) or model.prior))

    def _try(
        self, setup: Setup, evaluator: Evaluator, proposal: Mixture, state: Attempts, rows: Array, block: int
    ) -> None:
        model, seed, owners = setup.model, setup.settings.seed, np.repeat(rows, block)
        tasks, numbers = evaluator.tasks[owners], (state.attempts[rows, None] + np.arange(block)).ravel()
        uniform = Stream(seed, f"{self.stream} theta").uniform(tasks, model.prior.dim + 1, numbers)
        theta = proposal.draw(proposal.choose(1 - uniform[:, 0]), uniform[:, 1:], uniform[:, 0])
        inside = model.prior.contains(theta).reshape(-1, block)
        asked = np.flatnonzero(inside & (evaluator.spent[rows, None] + inside.cumsum(axis=1) <= self.cap))
        u = Stream(seed, f"{self.stream} u").uniform(tasks[asked], model.u_dim or 1, numbers[asked])
        residuals = evaluator.residuals(owners[asked], theta[asked], u)
        distance = np.full(len(theta), np.inf)
        distance[asked] = row_norm(residuals)

        # The first hit, not the best one: that would favour small distances.
        turn = np.maximum(distance, self.epsilon).reshape(-1, block).argmin(axis=1)
        chosen = np.arange(len(rows)) * block + turn
        state.attempts[rows] += np.where(distance[chosen] <= self.epsilon, turn + 1, block)
        nearer = distance[chosen] < state.distance[rows, 0]
        rows, chosen = rows[nearer], chosen[nearer]
        state.theta[rows, 0], state.distance[rows, 0] = theta[chosen], distance[chosen]
        if state.residual is not None:
            state.residual[rows] = residuals[np.searchsorted(asked, chosen)]


def _blank(count: int, model: Model, keeps_residuals: bool) -> Attempts:
    theta, distance = np.tile(model.prior.median, (count, 1, 1)), np.full((count, 1), np.inf)
    residual = np.zeros((count, len(model.observed))) if keeps_residuals else ABSENT
    attempts, cost = np.zeros((2, count), np.int64)
    verdicts = np.zeros((count, 1)), np.zeros((count, 1), np.int8)
    return Attempts(np.zeros(count, np.int32), theta, distance, attempts, cost, residual, *verdicts)
