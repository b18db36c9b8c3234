"""A particle's work in one round: draw θ and u, simulate, and repeat until it is within ε or at the cap.

A particle's attempts are independent and alike, so the θ that it ends on says nothing of how many it took.
That is why neither the cap, nor a draw outside the prior, nor a pause for the budget biases the posterior.
"""

import numpy as np

from omc_mpi.inference.stages import Setup
from omc_mpi.methods.abc.proposals import rebuild
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array, Fields, Plan, row_norm
from omc_mpi.numerics.streams import Stream
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluator import Evaluator

STRIDE = 32
"""A particle that has missed k times tries k / STRIDE at once. About 1.5% of simulations then come after a hit,
and are counted; but 100,000 attempts take 300 calls."""
NUMBERS_PER_CALL = 2**20
DRAWS_PER_SIMULATION = 30
"""Draws outside the prior are free, so they have a cap of their own: this many times that on simulations."""
STATE = ("theta", "distance", "attempts", "cost", "simulations")
"""What a particle needs to go on with the same sequence of attempts in a later round. `attempts` and `cost`
count that sequence's draws and simulations; `simulations` is for the whole run."""


def blank(count: int, model: Model) -> Fields:
    return {
        "theta": np.tile(model.prior.median, (count, 1, 1)),
        "distance": np.full((count, 1), np.inf),
        "attempts": np.zeros(count, np.int64),
        "cost": np.zeros(count, np.int64),
        "simulations": np.zeros(count, np.int32),
    }


class Attempts:
    """Serves one batch of particles. Until one is accepted, it holds the nearest of its misses."""

    def __init__(self, setup: Setup, plan: Plan, state: Fields, evaluator: Evaluator) -> None:
        self._model, self._evaluator, self._state = setup.model, evaluator, state
        self._epsilon, self._cap = plan["epsilon"], plan["cap"]
        self._proposal = rebuild(plan, setup.model)
        self._theta_stream = Stream(setup.settings.seed, f"{plan['stream']} theta")
        self._u_stream = Stream(setup.settings.seed, f"{plan['stream']} u")
        numbers = (self._model.u_dim or 1) + len(self._model.observed) + self._model.prior.dim
        self._most_rows = max(1, NUMBERS_PER_CALL // numbers)

    def run(self, rows: Array) -> None:
        made = 0
        while made < DRAWS_PER_SIMULATION * self._cap and len(rows := self._open(rows)):
            block = min(max(1, made // STRIDE), self._most_rows)
            together = self._most_rows // block
            for first in range(0, len(rows), together):
                self._try(rows[first : first + together], block)
            made += block
        self._state["cost"] += self._evaluator.spent

    def verdicts(self) -> Fields:
        theta, distance = self._state["theta"][:, 0], self._state["distance"]
        accepted = distance[:, 0] <= self._epsilon
        log_weight = np.full(distance.shape, -np.inf)
        if accepted.any():
            kept = theta[accepted]
            log_weight[accepted, 0] = self._model.prior.log_density(kept) - self._proposal.log_density(kept)
        status = np.select([log_weight > -np.inf, distance < np.inf], [Status.ACCEPTED, Status.REJECTED], Status.FAILED)
        return {"log_weight": log_weight, "status": status.astype(np.int8)}

    def _open(self, rows: Array) -> Array:
        able = (self._evaluator.spent[rows] < self._cap) & ~self._evaluator.halted[rows]
        return rows[able & (self._state["distance"][rows, 0] > self._epsilon)]

    def _try(self, rows: Array, block: int) -> None:
        state, owners = self._state, np.repeat(rows, block)
        tasks, numbers = self._evaluator.tasks[owners], (state["attempts"][rows, None] + np.arange(block)).ravel()
        theta = self._proposal.draw(self._theta_stream.uniform(tasks, self._model.prior.dim + 1, numbers))
        inside = self._model.prior.contains(theta).reshape(-1, block)
        asked = np.flatnonzero(inside & (self._evaluator.spent[rows, None] + inside.cumsum(axis=1) <= self._cap))
        u = self._u_stream.uniform(tasks[asked], self._model.u_dim or 1, numbers[asked])
        residuals = self._evaluator.residuals(owners[asked], theta[asked], u)
        distance = np.full(len(theta), np.inf)
        distance[asked] = row_norm(residuals)

        # The first hit, not the best one: that would favour small distances.
        turn = np.maximum(distance, self._epsilon).reshape(-1, block).argmin(axis=1)
        chosen = np.arange(len(rows)) * block + turn
        state["attempts"][rows] += np.where(distance[chosen] <= self._epsilon, turn + 1, block)
        nearer = distance[chosen] < state["distance"][rows, 0]
        rows, chosen = rows[nearer], chosen[nearer]
        state["theta"][rows, 0], state["distance"][rows, 0] = theta[chosen], distance[chosen]
        if "residual" in state:
            state["residual"][rows] = residuals[np.searchsorted(asked, chosen)]
