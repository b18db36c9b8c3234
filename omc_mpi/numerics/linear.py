"""Linear algebra on stacks of transposed Jacobians `(n, Dθ, Dy)`, one particle at a time within each call."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.numerics.arrays import Array, row_dot, row_norm

RIDGE = 1e-14
SINGULAR = 1e11
"""A variance inflation that finite differences cannot tell from infinity."""


@dataclass(frozen=True)
class Ellipse:
    """The θ within some distance of the data, if the simulator were linear."""

    step: Array
    """From the point of linearisation to the centre."""
    floor: Array
    """The distance at the centre."""
    log_volume: Array
    """-log sqrt(det JᵀJ)."""
    covariance: Array
    """(JᵀJ)⁻¹."""
    orientation: Array
    """The sign of det J, which alternates between neighbouring roots; 0 unless J is square."""
    singular: Array

    @property
    def width(self) -> Array:
        """How far each parameter can move per unit of distance."""
        return np.sqrt(np.abs(np.diagonal(self.covariance, axis1=1, axis2=2)))


def change(jacobian: Array, step: Array) -> Array:
    """J · step."""
    return jacobian[:, 0] * step if step.shape[1] == 1 else (step[:, None, :] @ jacobian)[:, 0]


def gauss_newton_step(jacobian: Array, residual: Array) -> Array:
    """The step to the minimum of the linear model. A parameter without effect stays where it is."""
    if jacobian.shape[1] == 1:
        size = row_dot(jacobian, jacobian)
        return -row_dot(jacobian[:, 0], residual)[:, None] / np.where(size > 0, size, 1.0)
    balanced, columns, rows = _balance(jacobian)
    gradient = balanced @ (residual / rows)[:, :, None]
    return -np.linalg.solve(_gram(balanced, RIDGE), gradient)[:, :, 0] / columns


def damped_step(jacobian: Array, residual: Array, radius: Array, full_step: Array | None = None) -> Array:
    """Levenberg-Marquardt: the best step of the linear model that is no longer than `radius`."""
    step = gauss_newton_step(jacobian, residual) if full_step is None else full_step.copy()
    if jacobian.shape[1] == 1:
        return np.clip(step, -radius[:, None], radius[:, None])
    long = np.flatnonzero(row_norm(step) > radius)
    if len(long):
        step[long] = _step_of_length(jacobian[long], residual[long], radius[long])
    return step


def ellipse(jacobian: Array, residual: Array) -> Ellipse:
    count, parameters, statistics = jacobian.shape
    step = gauss_newton_step(jacobian, residual)
    floor = row_norm(residual + change(jacobian, step))
    orientation = np.zeros(count)
    if parameters == 1:
        size = row_dot(jacobian, jacobian)[:, 0]
        singular = ~(size > 0)
        size[singular] = 1.0
        orientation = np.sign(jacobian[:, 0, 0]) if statistics == 1 else orientation
        return Ellipse(step, floor, -0.5 * np.log(size), 1 / size[:, None, None], orientation, singular)
    balanced, columns, rows = _balance(jacobian)
    gram = _gram(balanced, RIDGE)
    inverse = np.linalg.inv(gram)
    singular = ~(np.abs(np.diagonal(inverse, axis1=1, axis2=2)).max(axis=1) < SINGULAR)
    if parameters == statistics:
        orientation, log_determinant = np.linalg.slogdet(balanced)
        pseudo_inverse = inverse @ balanced / rows[:, None, :]
        inverse = _gram(pseudo_inverse, 0.0)
        log_determinant += np.log(rows).sum(axis=1)
    else:
        log_determinant = 0.5 * np.linalg.slogdet(gram)[1]
    covariance = inverse / (columns[:, :, None] * columns[:, None, :])
    return Ellipse(step, floor, -log_determinant - np.log(columns).sum(axis=1), covariance, orientation, singular)


def _balance(jacobian: Array) -> tuple[Array, Array, Array]:
    """J with columns of unit length, so that the units of θ do not matter; and the divisors.

    The root of a square system does not depend on the units of the statistics either.
    """
    rows = np.ones((len(jacobian), 1))
    if jacobian.shape[1] == jacobian.shape[2]:
        sizes = np.abs(jacobian / _nonzero(row_norm(jacobian))[:, :, None]).max(axis=1)
        # A parameter without effect leaves no root, and then the distance itself must be minimised.
        rows = np.where((np.abs(jacobian).max(axis=2) > 0).all(axis=1, keepdims=True), _nonzero(sizes), 1.0)
        jacobian = jacobian / rows[:, None, :]
    columns = _nonzero(row_norm(jacobian))
    return jacobian / columns[:, :, None], columns, rows


def _nonzero(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def _gram(jacobian: Array, ridge: float) -> Array:
    return jacobian @ jacobian.transpose(0, 2, 1) + ridge * jacobian.shape[1] * np.eye(jacobian.shape[1])


def _step_of_length(jacobian: Array, residual: Array, radius: Array) -> Array:
    """Find the damping by Newton's method on the reciprocal length, as Moré (1978) does."""
    size = np.abs(jacobian).max(axis=(1, 2))
    jacobian, residual = jacobian / size[:, None, None], residual / size[:, None]
    curvature, axes = np.linalg.eigh(_gram(jacobian, 0.0))
    gradient = change(axes, (jacobian @ residual[:, :, None])[:, :, 0])
    curvature = np.maximum(curvature, RIDGE)
    damping = np.zeros(len(radius))
    for _ in range(8):
        step = gradient / (curvature + damping[:, None])
        length = row_norm(step)
        slope = _nonzero(row_dot(step, step / (curvature + damping[:, None])))
        damping = np.maximum(damping + (length / radius - 1) * length**2 / slope, 0.0)
    return -(axes @ (gradient / (curvature + damping[:, None]))[:, :, None])[:, :, 0]
