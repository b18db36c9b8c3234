"""The first look at a simulator, at draws from the prior: how finely it resolves z, and what depends on what."""

import numpy as np

from omc_mpi.methods.exact.solving.space import Points, Space
from omc_mpi.numerics.arrays import Array

STEPS = np.array([1e-6, 1e-5, 1e-4, 1e-3, 1e-2])
FARTHER = 2.718  # No simple fraction, so that the rounding errors of the two slopes do not cancel.
GOOD, USABLE = 1e-3, 3e-2  # Relative errors of a slope.
FAR_AWAY = 1e5
RANK_STEPS, RANK_TOLERANCE = 10, 1e-4  # A singular value counts above so many steps, or this.
COST = 1 + 4 * len(STEPS)


def slope_errors(space: Space, rows: Array, z: Array, direction: Array) -> Points:
    """For θ and for u, each step and each statistic: how much two one-sided slopes differ."""
    residuals = space.residuals(rows, z)
    is_theta = np.arange(z.shape[1]) < space.model.prior.dim
    parts, lengths = np.array([is_theta, ~is_theta]), np.outer([1, FARTHER], STEPS)[:, None, :, None, None]
    moved = z + lengths * parts[:, None, None] * direction  # (near and far, parts, steps, n, D)
    around = space.residuals(np.tile(rows, COST - 1), moved.reshape(-1, z.shape[1]))
    near, far = (around.reshape(*moved.shape[:-1], -1) - residuals) / lengths
    # Far from the data a statistic may be so large that rounding swallows its noise. It will not at a root.
    errors = np.where(np.abs(residuals) > FAR_AWAY * np.abs(far[:, -1:]), np.nan, np.abs(near / far - 1))
    return Points(errors=errors.transpose(2, 3, 0, 1).reshape(len(z), -1, len(STEPS)), residuals=residuals)


def choose_step(errors: Array) -> float:
    """The shortest step that nine in ten smooth statistics resolve."""
    errors = np.nan_to_num(errors.reshape(-1, len(STEPS)), nan=np.inf)
    errors = errors[errors.min(axis=1) < USABLE]
    if not len(errors):
        return float(STEPS[0])
    shortest = np.maximum(errors, GOOD).argmin(axis=1)
    return float(STEPS[np.quantile(shortest, 0.9, method="higher")])


def full_rank(jacobians: Array, step: float) -> Array:
    """Whether each matrix's rows are independent, beyond the error of finite differences and in any units."""
    balanced = np.nan_to_num(jacobians, posinf=0, neginf=0)
    for axis in (2, 1, 2):
        balanced = balanced / np.maximum(np.linalg.norm(balanced, axis=axis, keepdims=True), 1e-300)
    return np.linalg.svd(balanced, compute_uv=False)[:, -1] > min(RANK_STEPS * step, RANK_TOLERANCE)
