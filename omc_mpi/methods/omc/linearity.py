"""Testing, on a few particles, that the simulator is linear across the ε ball, as the weights assume."""

import numpy as np

from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.numerics.linear import change, ellipse
from omc_mpi.optimizers.objective import Objective


def cost(objective: Objective) -> int:
    return 3 + objective.jacobian_cost


def bend(objective: Objective, rows: Array, theta: Array, epsilon: float) -> Array:
    """The linear model's larger error at the two far ends of the ellipse around θ, in units of ε."""
    residual = objective.residuals(rows, theta)
    jacobian = np.nan_to_num(objective.jacobians(rows, theta, residual), posinf=0.0, neginf=0.0)
    with np.errstate(all="ignore"):
        shape = ellipse(jacobian, np.nan_to_num(residual))
        widest = (shape.width / objective.prior.scale).argmax(axis=1)
        each = np.arange(len(rows))
        radius = np.sqrt(np.maximum(epsilon**2 - shape.floor**2, 0.0))
        reach = shape.covariance[each, widest] * (radius / shape.width[each, widest])[:, None]
        errors = np.full(len(rows), np.nan)
        for step in (reach, -reach):
            error = row_norm(objective.residuals(rows, theta + step) - residual - change(jacobian, step))
            errors = np.fmax(errors, np.where(np.isfinite(error), error, np.nan))  # Outside the prior, say.
        # With no slope at θ*, the linear model that led there was wrong.
        return np.where(shape.singular, 1.0, errors / epsilon)
