"""Which parameters are solved for, and which are drawn.

Where the data do not pin every parameter down, a u-vector's set is a thin sheet, often curved, that no
ellipsoid fits. Drawing the spare parameters first, as if they were part of u, cuts the sheet in a few points.
"""

from collections.abc import Sequence

import numpy as np

from omc_mpi.methods.robust.marginals import marginal_prior
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, row_dot, row_norm

EDGE_ON = 1e-3
# Quantiles of a parameter's effect.
STRONG_LEVEL = 0.75
WEAK_LEVEL = 0.2
WEIGHT_OF_MEAN = 0.01  # It breaks ties.


class Split:
    def __init__(self, prior: Prior, solved: Sequence[int]) -> None:
        self.whole_prior = prior
        self.solved = np.array(solved, int)
        self.free = np.setdiff1d(np.arange(prior.dim), self.solved)
        self.prior = marginal_prior(prior, tuple(solved))  # Of the solved parameters.

    def place(self, whole: Array, solved: Array) -> Array:
        """`whole` with new values for its solved parameters."""
        whole = whole.copy()
        whole[:, self.solved] = solved
        return whole


def choose_solved(jacobians: Array, prior: Prior, epsilon: float) -> list[int]:
    """Take parameters in turn, each time the one that moves the statistics most in a way that the others cannot.

    A parameter that can cross a prior scale without leaving the ε ball is better drawn than solved for.
    """
    effects = jacobians * prior.scale[:, None]
    solved: list[int] = []
    while len(solved) < min(effects.shape[1:]):
        sizes = row_norm(effects)
        sizes[:, solved] = 0.0
        strong = np.quantile(sizes, STRONG_LEVEL, axis=0) > epsilon
        if solved and not strong.any():
            break
        # An effect that fades in places gives large weights there, so the weaker places count too.
        steadiness = np.quantile(sizes, WEAK_LEVEL, axis=0) + WEIGHT_OF_MEAN * sizes.mean(axis=0)
        best = int(np.argmax(steadiness * strong if strong.any() else steadiness))
        solved.append(best)
        direction = (effects[:, best] / np.maximum(sizes[:, [best]], 1e-300))[:, None]
        effects = effects - row_dot(effects, direction)[..., None] * direction
    return sorted(solved)


def edge_on_share(jacobians: Array, prior: Prior, solved: list[int]) -> float:
    """The share of these points at which the solved parameters have next to none of the effect that all have."""
    effects = jacobians * prior.scale[:, None]
    whole = np.linalg.svd(effects, compute_uv=False)[:, len(solved) - 1]
    part = np.linalg.svd(effects[:, solved], compute_uv=False)[:, len(solved) - 1]
    return float(np.mean(part < EDGE_ON * whole))
