"""Where the mass around a mode lies, as far as the slopes of a climb tell. It costs no simulation.

Curvature misleads where a few readings set their own scale, or a parameter is near a bound: the posterior is skewed,
and its bulk lies to one side of the mode. Readings whose centres and log scales move linearly show both effects.
"""

from collections.abc import Callable

import numpy as np

from omc_mpi.inference import fitting
from omc_mpi.inference.correcting import corrected
from omc_mpi.inference.mixture import Mixture, Student
from omc_mpi.methods.exact.pinning.modes.landscape import SLIGHT_STEP
from omc_mpi.methods.exact.pinning.modes.scoring import Tangent
from omc_mpi.methods.exact.scores import theta_at
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.numerics.weights import effective_size, normalise

MOST_SKEWED_SCORES = 12  # In more, so few draws would fit nothing.
MOST_SKEWED_READINGS = 200  # More leave a posterior nearly normal.
SKEWING_DRAWS = 1500
SKEWING_ROUNDS = 4
NEARLY_NORMAL = 0.65  # An ESS per draw at which the curvature is left as it is.
LEAST_SKEWED_ESS = 100  # In the last round. With less, the slopes have led nowhere.

Placing = Callable[[Array], Array]
"""From the scores that were climbed in to whole points."""


def bulk_of(prior: Prior, placed: Placing, tangent: Tangent, laplace: Student) -> Student:
    """A better law than `laplace`, or else that one."""
    dim = len(laplace.centre)
    if dim > MOST_SKEWED_SCORES or len(tangent.residual) > MOST_SKEWED_READINGS:
        return laplace
    moves_to = _straightened(prior, placed, tangent.centre)
    rng = np.random.default_rng(0)
    student = laplace
    for _ in range(SKEWING_ROUNDS):
        proposal = fitting.with_tails(Mixture((student,), (1.0,)))
        uniform = rng.random((SKEWING_DRAWS, dim + 2))
        points = proposal.draw(proposal.choose(uniform[:, 0]), uniform[:, 2:], spare=uniform[:, 1])
        log_target = tangent.log_likelihoods(moves_to(points)) + log_normal(points).sum(axis=1)
        log_weights = np.nan_to_num(log_target - fitting.log_density(proposal, points), nan=-np.inf, neginf=-np.inf)
        ess = effective_size(normalise(log_weights))
        if not ess or ess > NEARLY_NORMAL * SKEWING_DRAWS:
            break
        student = corrected(student, points, fitting.temper(log_weights, least_ess=LEAST_SKEWED_ESS))
    return student if ess > LEAST_SKEWED_ESS else laplace


def _straightened(prior: Prior, placed: Placing, centre: Array) -> Callable[[Array], Array]:
    """Moves from the centre that are linear in each bounded parameter. Near a bound, its score is far from that."""
    bounded = np.flatnonzero(np.isfinite(prior.lower) & np.isfinite(prior.upper))

    def coordinates(points: Array) -> Array:
        whole = placed(points)
        whole[:, bounded] = theta_at(prior, whole)[:, bounded] / (prior.upper - prior.lower)[bounded]
        return whole

    origin = coordinates(centre[None])
    slopes = (coordinates(centre + SLIGHT_STEP * np.eye(len(centre))) - origin) / SLIGHT_STEP
    to_scores = np.linalg.pinv(slopes)
    return lambda points: (coordinates(points) - origin) @ to_scores
