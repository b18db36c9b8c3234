"""The paper's random walk: propose a Gaussian step, and keep it unless it is worse."""

import numpy as np

from omc_mpi.numerics.arrays import row_norm
from omc_mpi.optimizers.base import Goal, Optimizer, Searches
from omc_mpi.optimizers.objective import Objective
from omc_mpi.results.status import Status

FIRST_STEP = 0.5
LONGEST_STEP = 3.0
"""Both in prior scales."""
GROW, SHRINK = 1.5, 1.5**-0.25
"""These hold the step length steady when one proposal in five succeeds."""
MEMORY = 0.3
"""The share of the last successful move in the direction that proposals lean towards."""


class RandomWalk(Optimizer):
    def __init__(self, patience: int = 60, steps: float = np.inf) -> None:
        """A walk stalls after `patience` steps without gaining 1%, or `steps` in all; both per parameter."""
        self.patience, self.steps = patience, steps

    def minimise(self, objective: Objective, searches: Searches, goal: Goal) -> None:
        prior = objective.prior
        length = np.full(len(searches.theta), FIRST_STEP / np.sqrt(prior.dim))
        drift = np.zeros_like(searches.theta)
        record, idle = searches.distance.copy(), np.zeros(len(length), int)
        rows = searches.having(Status.SEARCHING)
        taken = 0
        while len(rows := searches.still_open(objective, rows, goal.epsilon)):
            noise = objective.normal(rows, prior.dim + 2)
            # Lengths that vary widely let a walk hop a ridge; leaning on past moves lets it follow a valley.
            step = (length[rows] * np.exp(noise[:, -1]))[:, None] * noise[:, :-2] + drift[rows] * noise[:, [-2]]
            theta = searches.theta[rows] + step * prior.scale
            residual = objective.residuals(rows, theta)
            distance = row_norm(residual)
            kept = distance <= searches.distance[rows]  # Equal too, so that it can cross a plateau.
            searches.move(rows[kept], theta[kept], residual[kept])
            length[rows] = np.minimum(length[rows] * np.where(kept, GROW, SHRINK), LONGEST_STEP)
            drift[rows] *= np.where(kept, 1 - MEMORY, 0.97)[:, None]
            drift[rows[kept]] += step[kept]

            gained = distance < 0.99 * record[rows]
            record[rows[gained]] = distance[gained]
            idle[rows] = np.where(gained, 0, idle[rows] + 1)
            taken += 1
            stalled = (idle[rows] >= self.patience * prior.dim) | (taken >= self.steps * prior.dim)
            stalled &= searches.distance[rows] > goal.epsilon
            searches.status[rows[stalled]] = Status.STALLED
            rows = rows[~stalled]
