"""The choice of which Dy directions of z to solve along, and which to draw."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.exact.pilot import Survey
from omc_mpi.methods.exact.probe import full_rank
from omc_mpi.numerics.arrays import Array


@dataclass(frozen=True)
class Chart:
    """z = drawn @ a + solved @ b, where the columns of the two together are orthonormal."""

    name: str
    solved: Array
    drawn: Array
    folded: bool
    """Whether det(J·B) has been seen with both signs, which is a sign of several roots."""


def candidate_charts(survey: Survey, parameters: int) -> list[Chart]:
    """The charts worth a trial. None is singular at a landing, since it would lose the mass around it unseen."""
    statistics = survey.pattern.shape[0]
    charts: list[Chart] = []
    for name, solved in _bases(survey.jacobians, parameters):
        slopes = survey.jacobians @ solved
        repeated = any(np.allclose(chart.drawn.T @ solved, 0, atol=1e-3) for chart in charts)
        if repeated or not full_rank(slopes, survey.step).all():
            continue
        charts.append(Chart(name, solved, _complement(solved), folded=bool(np.ptp(np.linalg.slogdet(slopes)[0]))))
        # With one noise entry for each statistic the weight is the likelihood itself, and more statistics than
        # parameters leave a compact posterior that a proposal can match. The other charts would only cost more.
        if name == "the noise" and np.count_nonzero(solved) == statistics > parameters and not charts[0].folded:
            break
    return charts


def _bases(jacobians: Array, parameters: int) -> Iterator[tuple[str, Array]]:
    """Entries of u that act as switches have zero columns, so they enter none of these."""
    statistics, dim = jacobians.shape[1:]
    moving, is_theta = jacobians.any(axis=(0, 1)), np.arange(dim) < parameters
    theta, noise = np.flatnonzero(moving & is_theta), np.flatnonzero(moving & ~is_theta)
    jacobians = jacobians / np.median(np.linalg.norm(jacobians, axis=2), axis=0)[:, None]
    if len(noise) >= statistics:
        yield "the noise", _facing(jacobians, noise)
    if len(theta) >= statistics:
        yield "θ", _facing(jacobians, theta)
    elif len(theta) and len(theta) + len(noise) >= statistics:
        unexplained = np.linalg.svd(_orthonormal(jacobians[:, :, theta]).mean(axis=0))[0][:, len(theta) :]
        yield "θ and part of the noise", np.hstack([np.eye(dim)[:, theta], _facing(unexplained.T @ jacobians, noise)])
    yield "the mean gradients", _facing(jacobians, np.flatnonzero(moving))


def _facing(jacobians: Array, entries: Array) -> Array:
    """One direction per row, within these entries of z, along which that row rises at most landings.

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
    used = basis.any(axis=1)
    rest = np.zeros((len(basis), used.sum() - basis.shape[1]))
    rest[used] = np.linalg.svd(basis[used])[0][:, basis.shape[1] :]
    return np.hstack([np.eye(len(basis))[:, ~used], rest])
