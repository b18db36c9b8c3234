"""The choice of which Dy directions of z to solve along, and which to draw."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference.fitting import fitted_frame
from omc_mpi.inference.mixture import Mixture, Student
from omc_mpi.methods.exact.solving.probe import full_rank
from omc_mpi.methods.exact.solving.space import RANK_JITTER
from omc_mpi.methods.exact.solving.survey import Solutions
from omc_mpi.numerics.arrays import Array

COMMON_SIGN = 0.2  # A share of the solutions.
NO_FOLD = 1.5  # A spread of log |det|, which falls without end at a fold.
LINEAR_WIDENING = 1.5  # Of the variance that a linear model gives.
SAME_SPAN = 1e-3
ALONG_THE_NOISE = "the noise"


@dataclass(frozen=True)
class Chart:
    """z = drawn @ a + solved @ b, where the columns of the two together are orthonormal."""

    name: str
    solved: Array  # (D, Dy)
    drawn: Array  # (D, D - Dy)
    folded: bool  # Whether det(J·B) has been seen with both signs, which is a sign of several roots.
    positive_share: float | None = None  # If set, a draw picks a sign, and looks for the roots of that sign alone.

    def one_sided(self, solutions: Solutions) -> "Chart":
        """Where both signs are common, and no fold between them is in sight."""
        signs, log_dets = np.linalg.slogdet(solutions.jacobians @ self.solved)
        positive = float(np.mean(signs > 0))
        if min(positive, 1 - positive) < COMMON_SIGN or np.ptp(log_dets) > NO_FOLD:
            return self
        return replace(self, folded=False, positive_share=positive)

    def around(self, solutions: Solutions, parameters: int) -> Mixture:
        """Equal components, each the posterior of the simulator's linear model at one solution, a little widened."""
        count = len(solutions.z)
        normals = np.linalg.svd(solutions.jacobians, full_matrices=False).Vh @ self.drawn
        stacked = np.concatenate(normals)
        constrained, axes = np.linalg.eigh(stacked.T @ stacked / count)
        frame = fitted_frame(self.drawn[:parameters], informed=axes[:, constrained > 0.5])
        if not frame.size:
            return Mixture()
        normals = normals @ frame
        covariances = (1 + RANK_JITTER) * np.eye(frame.shape[1]) - normals.transpose(0, 2, 1) @ normals
        factors = np.linalg.cholesky(LINEAR_WIDENING * covariances)
        centres = solutions.z @ self.drawn @ frame
        components = (Student(frame, centre, factor) for centre, factor in zip(centres, factors, strict=True))
        return Mixture(tuple(components), (1 / count,) * count)


def candidate_charts(solutions: Solutions, parameters: int) -> list[Chart]:
    """The charts worth a trial. None is singular at a solution, since it would lose the mass around it unseen."""
    statistics = solutions.jacobians.shape[1]
    charts: list[Chart] = []
    for name, solved in _bases(solutions.jacobians, parameters):
        slopes = solutions.jacobians @ solved
        repeated = any(np.allclose(chart.drawn.T @ solved, 0, atol=SAME_SPAN) for chart in charts)
        if repeated or not full_rank(slopes, solutions.system.step).all():
            continue
        folded = bool(np.ptp(np.linalg.slogdet(slopes).sign))
        charts.append(Chart(name, solved, _complement(solved), folded=folded))
        # With one noise entry for each statistic the weight is the likelihood itself, and more statistics than
        # parameters leave a compact posterior that a proposal can match. The other charts would only cost more.
        one_entry_each = name == ALONG_THE_NOISE and np.count_nonzero(solved) == statistics
        if one_entry_each and statistics > parameters and not folded:
            break
    return charts


def _bases(jacobians: Array, parameters: int) -> Iterator[tuple[str, Array]]:
    """Entries of u that act as switches have zero columns, so they enter none of these."""
    statistics, dim = jacobians.shape[1:]
    moving = np.flatnonzero(jacobians.any(axis=(0, 1)))
    theta = moving[moving < parameters]
    noise = moving[moving >= parameters]
    jacobians = jacobians / np.median(np.linalg.norm(jacobians, axis=2), axis=0)[:, None]
    if len(noise) >= statistics:
        yield ALONG_THE_NOISE, _facing(jacobians, noise)
    if len(theta) >= statistics:
        yield "θ", _facing(jacobians, theta)
    elif len(theta) and len(moving) >= statistics:
        effects_of_theta = _orthonormal(jacobians[:, :, theta]).mean(axis=0)
        unexplained = np.linalg.svd(effects_of_theta).U[:, len(theta) :]
        part_of_noise = _facing(unexplained.T @ jacobians, noise)
        yield "θ and part of the noise", np.hstack([np.eye(dim)[:, theta], part_of_noise])
    yield "the mean gradients", _facing(jacobians, moving)


def _facing(jacobians: Array, entries: Array) -> Array:
    """One direction per row, within these entries of z, along which that row rises at most solutions.

    A mean keeps signs where principal components would not. So a maximum of many draws gives the direction that
    raises them all, and a gradient that flips between modes gives none: both make for a single root.
    """
    rows, dim = jacobians.shape[1:]
    if len(entries) == rows:
        return np.eye(dim)[:, entries]  # The axes themselves keep the Jacobian sparse.
    basis = np.zeros((dim, rows))
    basis[entries] = _orthonormal(_orthonormal(jacobians[:, :, entries]).mean(axis=0)).T
    basis[np.abs(basis) < 1e-12] = 0
    return basis


def _orthonormal(matrices: Array) -> Array:
    """The nearest matrices with orthonormal rows or columns."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right


def _complement(basis: Array) -> Array:
    """Keeps the axes that `basis` leaves alone, on which Sobol points are at their best."""
    dim, solved = basis.shape
    used = basis.any(axis=1)
    rest = np.zeros((dim, used.sum() - solved))
    rest[used] = np.linalg.svd(basis[used]).U[:, solved:]
    return np.hstack([np.eye(dim)[:, ~used], rest])
