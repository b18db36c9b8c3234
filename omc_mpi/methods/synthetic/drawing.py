"""A fit's posterior as a round: many distinct draws, in only as many rows as the fit is worth.

A row counts once in the ESS. It holds draws that lie together, so that it counts about once in the Monte Carlo errors
too, which sum each row's draws before they measure the spread.
"""

import math
from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.methods.synthetic.critic import Critic
from omc_mpi.methods.synthetic.design import Correction
from omc_mpi.methods.synthetic.fitting import Fit
from omc_mpi.methods.synthetic.pool import inside
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.gaussians import Gaussians
from omc_mpi.numerics.weights import normalise, resample
from omc_mpi.results.ensemble import Particles
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluation.evaluator import Evaluator

CANDIDATES = 8  # For each draw, so that few are chosen twice.
LEAST_CANDIDATES = 8000  # Resampling from few would be biased.
DRAWS_AT_ONCE = 10_000  # Bounds the memory.


@dataclass(frozen=True)
class Publish(Plan[Particles]):
    """A round that simulates nothing. It hands the driver the draws that it carries."""

    gives = Particles

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Particles) -> Particles:
        zeros = np.zeros(carried.theta.shape[:2])
        return Particles(carried.theta, zeros, zeros, np.full(zeros.shape, Status.ACCEPTED, np.int8))


def draw_rows(fit: Fit, correction: Correction, rows: int, draws: int, rng: np.random.Generator) -> Particles:
    each = math.ceil(draws / rows)
    counts = np.diff([*range(0, rows * each, DRAWS_AT_ONCE), rows * each])
    z = np.concatenate([_draw(fit, correction, count, rng) for count in counts])
    z = z[_neighbours((z - fit.mean) / fit.sd, rows)[rng.permutation(rows)]]
    theta = correction.space.theta(z.reshape(rows * each, -1)).reshape(z.shape)
    return Particles(theta, np.zeros((rows, each)))


def _draw(fit: Fit, correction: Correction, count: int, rng: np.random.Generator) -> Array:
    law = Gaussians.unpacked(fit.law)
    sketch = Gaussians.unpacked(fit.sketch)
    proposal = Gaussians.unpacked(fit.proposal)
    source = Gaussians.average([sketch, sketch, proposal])  # The wider one bounds the weights.
    z = source.draw(rng.random((max(CANDIDATES * count, LEAST_CANDIDATES), len(fit.mean) + 1)))
    log_weights = law.log_density(z) + correction.log_terms(z)[1] - source.log_density(z)
    log_weights += np.mean([Critic(weights).log_odds(z) for weights in fit.critics], axis=0)
    return z[resample(normalise(np.where(inside(z, fit.bounds), log_weights, -np.inf)), count, rng)]


def _neighbours(points: Array, groups: int) -> Array:
    """The indices of equal groups of points that lie together, by halving along the widest coordinate."""
    each = len(points) // groups
    done = []
    pending = [np.arange(len(points))]
    while pending:
        own = pending.pop()
        if len(own) == each:
            done.append(own)
        else:
            order = own[np.argsort(points[own, points[own].var(axis=0).argmax()], kind="stable")]
            pending += np.split(order, [len(own) // each // 2 * each])
    return np.array(done)
