"""Testing a model's own Jacobian against the slopes of its simulator. A wrong one gives wrong weights in silence."""

from collections.abc import Callable

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, row_norm

ROUGH = 0.5  # The relative difference between two slopes beyond which neither is a guide.
SHORT = 1e-3
LONG = 1e-2
"""Steps, in bending lengths or standard deviations of the noise, whose slopes agree if the simulator is smooth."""
AGREEING = 0.1
"""The relative difference below which two slopes are the same, but for curvature and rounding."""


def secants(residuals: Callable[[Array], Array], theta: Array, here: Array, steps: Array) -> Array:
    """Transposed Jacobians `(n, Dθ, Dy)` over these steps, from points whose residuals are `here`."""
    slopes = np.empty((*theta.shape, here.shape[1]))
    for parameter in range(theta.shape[1]):
        moved = theta.copy()
        moved[:, parameter] += steps[:, parameter]
        slopes[:, parameter] = (residuals(moved) - here) / steps[:, [parameter]]
    return slopes


def difference(first: Array, second: Array) -> Array:
    """Along the last axis, relative to the larger. NaN where both are zero or the simulator failed."""
    with np.errstate(all="ignore"):
        return row_norm(first - second) / np.maximum(row_norm(first), row_norm(second))


def require_true_jacobians(prior: Prior, claimed: Array, short: Array, long: Callable[[], Array]) -> None:
    """A claim is contradicted where the secants agree with each other, and not with it, at most points."""
    error = difference(short, claimed)
    if not ((error > AGREEING).mean(axis=0) > 0.5).any():
        return
    bend = difference(short, long())
    wrong = np.flatnonzero(((bend < AGREEING) & (error > AGREEING + bend)).mean(axis=0) > 0.5)
    if len(wrong):
        names = ", ".join(repr(prior.names[parameter]) for parameter in wrong)
        raise InputError(
            f"The model's jacobian disagrees with the slopes of its simulator for {names}. "
            "Entry [i, j] must be the derivative of statistic i by parameter j. Mend it, or leave it out."
        )
