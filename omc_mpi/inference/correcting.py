"""Correcting a Student law by weighted points, only where they depart from it by more than chance."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.bent import Bent
from omc_mpi.inference.mixture import Student
from omc_mpi.inference.students import closeness_at
from omc_mpi.numerics.arrays import Array, row_dot
from omc_mpi.numerics.weights import effective_size

MEAN_ERRORS = 2.0  # A smaller shift along an axis is put down to chance.
EDGE_MARGIN = 1.2  # Unequal weights blur the range of variances that chance gives.
LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class _Inside(Student):
    """Its centre and factor are in the white coordinates of a bent law."""

    outer: Student

    def from_white(self, white: Array) -> Array:
        return self.outer.from_white(super().from_white(white))

    def to_white(self, within: Array) -> tuple[Array, Array]:
        between, outer_volume = self.outer.to_white(within)
        white, inner_volume = super().to_white(between)
        return white, outer_volume + inner_volume


def corrected(student: Student, points: Array, weights: Array) -> Student:
    """A full fit in d dimensions takes some d² points to be as good as a fair start. This takes a few times d."""
    if not student.frame.size:
        return student
    white, _ = student.to_white(points @ student.frame)
    count = effective_size(weights)
    offsets = white - weights @ white
    squares = row_dot(offsets, offsets)
    dim = white.shape[1]
    pulls = weights * closeness_at(dim * squares / max(weights @ squares, LEAST_VARIANCE), dim)

    mean = pulls @ white / pulls.sum()
    chance = MEAN_ERRORS**2 * (weights @ offsets**2) / count
    shift = mean * np.maximum(1 - chance / np.maximum(mean**2, LEAST_VARIANCE), 0)  # Breiman's (1995) garrotte.

    offsets = white - shift
    variances, axes = np.linalg.eigh((pulls * offsets.T) @ offsets)
    root = axes * np.sqrt(_evened(variances, count))
    if isinstance(student, Bent):
        return _Inside(student.frame, shift, root, student)
    return Student(student.frame, student.centre + student.factor @ shift, student.factor @ root)


def _evened(variances: Array, count: float) -> Array:
    """Those that chance could have spread so far (Marchenko and Pastur 1967) are replaced by their mean."""
    variances = np.maximum(variances, LEAST_VARIANCE)
    spread = EDGE_MARGIN * np.sqrt(len(variances) / count)
    by_chance = np.abs(np.sqrt(variances / variances.mean()) - 1) <= spread
    return np.where(by_chance, variances[by_chance].mean(), variances) if by_chance.any() else variances
