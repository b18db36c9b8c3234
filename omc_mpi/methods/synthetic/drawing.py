"""A fit's posterior as a round: many distinct draws, in only as many rows as the fit is worth.

A row counts once in the ESS. It holds draws that lie together, so that it counts about once in the Monte Carlo errors
too, which sum each row's draws before they measure the spread.
"""

import math
from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Computation, Plan, Setup
from omc_mpi.methods.synthetic.conditioning import Fit
from omc_mpi.methods.synthetic.coordinates import coordinates_of
from omc_mpi.methods.synthetic.design import Correction, Design, inside
from omc_mpi.methods.synthetic.indices import Indices
from omc_mpi.methods.synthetic.training.critic import Critic
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.gaussians import Gaussians
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.numerics.weights import normalise, resample
from omc_mpi.results.ensemble import Particles
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluation.evaluator import Evaluator

CANDIDATES = 8  # For each draw, so that few are chosen twice.
LEAST_CANDIDATES = 8000  # Resampling from few would be biased.
INDEX_STEP = 1e4  # In sds. A row's draws share an index's value, so that its chance gets a draw's error too.
DRAWS_PER_TASK = 4000  # Bounds the memory.


@dataclass(frozen=True)
class Publish(Plan[Particles]):
    """A round that simulates nothing. It hands the driver the draws that it carries."""

    gives = Particles
    simulates = False

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Particles) -> Particles:
        zeros = np.zeros(carried.theta.shape[:2])
        return Particles(carried.theta, zeros, zeros, np.full(zeros.shape, Status.ACCEPTED, np.int8))


@dataclass
class Drawn(Rows):
    z: Array  # (draws, Dθ), like the next.
    theta: Array


@dataclass(frozen=True)
class Draw(Computation[Drawn]):
    """Each task makes `count` draws from the fit that they share."""

    design: Design
    stretched: bool
    seed: tuple[int, ...]
    count: int
    gives = Drawn

    def compute(self, setup: Setup, task: int, shared: Fit) -> Drawn:
        space = coordinates_of(setup.model.prior, stretched=self.stretched)
        correction = Correction(space, self.design, float(shared.least_focus), shared.limits)
        z = _draw(shared, correction, self.count, np.random.default_rng([*self.seed, task]))
        return Drawn(z, space.theta(z))


def in_rows(drawn: Drawn, fit: Fit, indices: Indices, rows: int, draws: int, rng: np.random.Generator) -> Particles:
    """There must be `rows` more than `draws` to take from, since every row gets as many."""
    each = math.ceil(draws / rows)
    z, theta = (np.concatenate(values) for values in (drawn.z, drawn.theta))
    taken = rng.permutation(len(z))[: rows * each]
    points = (z[taken] - fit.mean) / fit.sd
    points[:, indices.columns] += INDEX_STEP * indices.ranks(theta[taken])
    groups = _neighbours(points, rows)[rng.permutation(rows)]
    return Particles(theta[taken[groups]], np.zeros((rows, each)))


def _draw(fit: Fit, correction: Correction, count: int, rng: np.random.Generator) -> Array:
    law = Gaussians.unpacked(fit.law)
    sketch = Gaussians.unpacked(fit.sketch)
    proposal = Gaussians.unpacked(fit.proposal)
    source = Gaussians.average([sketch, sketch, proposal])  # The wider one bounds the weights.
    z = source.draw(rng.random((max(CANDIDATES * count, LEAST_CANDIDATES), len(fit.mean) + 1)))
    log_weights = law.log_density(z) + correction.log_terms(z)[1] - source.log_density(z)
    log_weights += np.mean([Critic(weights).log_odds(z) for weights in fit.critics], axis=0)
    if fit.tilts is not ABSENT:
        log_weights += Indices(correction.space).marks(z) @ fit.tilts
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
