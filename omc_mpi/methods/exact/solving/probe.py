"""The first look at a simulator, at draws from the prior: how finely it resolves z, and what depends on what."""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.methods.exact.solving.space import Space
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import ABSENT, Rows

CANDIDATE_STEPS = np.array([1e-6, 1e-5, 1e-4, 1e-3, 1e-2])
FARTHER = 2.718  # No simple fraction, so that the rounding errors of the two slopes do not cancel.
# Relative errors of a slope.
GOOD_ERROR = 1e-3
USABLE_ERROR = 3e-2
RESOLVED_SHARE = 0.9  # Of the smooth statistics.
SWALLOWING_DISTANCE = 1e5  # In slopes.
# A singular value counts above so many steps, or the tolerance.
RANK_STEPS = 10
LEAST_SINGULAR_VALUE = 1e-4
PROBE_COST = 1 + 4 * len(CANDIDATE_STEPS)


@dataclass
class SlopeProbes(Rows):
    z: Array  # (n, D), like `direction`.
    direction: Array = ABSENT
    residuals: Array = ABSENT  # (n, Dy)
    errors: Array = ABSENT  # (n, 2 Dy, steps): of slopes along θ and along the noise.


def slope_errors(space: Space, rows: Array, probes: SlopeProbes) -> SlopeProbes:
    """For θ and for the noise, each step and each statistic: how much two one-sided slopes differ."""
    count, dim = probes.z.shape
    residuals = space.residuals(rows, probes.z)
    is_theta = np.arange(dim) < space.model.prior.dim
    parts = np.array([is_theta, ~is_theta])[:, None, None]
    lengths = np.outer([1, FARTHER], CANDIDATE_STEPS)[:, None, :, None, None]
    moved = probes.z + lengths * parts * probes.direction  # (near and far, parts, steps, n, D)
    around = space.residuals(np.tile(rows, PROBE_COST - 1), moved.reshape(-1, dim))
    near, far = (around.reshape(*moved.shape[:-1], -1) - residuals) / lengths
    # Far from the data a statistic may be so large that rounding swallows its noise. It will not at a root.
    swallowed = np.abs(residuals) > SWALLOWING_DISTANCE * np.abs(far[:, -1:])
    errors = np.where(swallowed, np.nan, np.abs(near / far - 1))
    errors = errors.transpose(2, 3, 0, 1).reshape(count, -1, len(CANDIDATE_STEPS))
    return replace(probes, residuals=residuals, errors=errors)


def choose_step(errors: Array) -> float:
    """The shortest step that most smooth statistics resolve."""
    errors = np.nan_to_num(errors.reshape(-1, len(CANDIDATE_STEPS)), nan=np.inf)
    errors = errors[errors.min(axis=1) < USABLE_ERROR]
    if not len(errors):
        return float(CANDIDATE_STEPS[0])
    shortest = np.maximum(errors, GOOD_ERROR).argmin(axis=1)
    return float(CANDIDATE_STEPS[np.quantile(shortest, RESOLVED_SHARE, method="higher")])


def full_rank(jacobians: Array, step: float) -> Array:
    """Whether each matrix's rows are independent, beyond the error of finite differences and in any units."""
    balanced = np.nan_to_num(jacobians, posinf=0, neginf=0)
    for axis in (2, 1, 2):
        lengths = np.linalg.norm(balanced, axis=axis, keepdims=True)
        balanced = balanced / np.maximum(lengths, 1e-300)
    least = np.linalg.svd(balanced, compute_uv=False)[:, -1]
    return least > min(RANK_STEPS * step, LEAST_SINGULAR_VALUE)
