"""The posterior of each smooth group's scores at one θ, by Laplace's approximation (Pinheiro and Bates 1995).

Fisher scoring finds the modes of all groups at once, at one simulation for each of a group's D draws in a step.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.methods.exact.pinning.groups.looking import Look
from omc_mpi.methods.exact.pinning.groups.partition import Partition
from omc_mpi.numerics.arrays import Array, log_normal, row_dot, row_norm
from omc_mpi.numerics.rows import Rows

MOST_SCORING_STEPS = 15
FIRST_DIFFERENCE = 0.01  # In scores.
LATER_DIFFERENCE = 0.02  # In standard deviations.
FIRST_RADIUS = 3.0  # Of a move, in scores.
RADIUS_FACTOR = 3
REACH = 5.0  # Of a proposal, in standard deviations.

LookAt = Callable[[Array, Array], Look]
"""From some of the points, and their `(n, G, D)` scores."""


@dataclass
class GroupModes(Rows):
    centre: Array  # (n, G, D)
    precision: Array  # (n, G, D, D)
    log_height: Array  # (n, G + 1): the likelihood at the centre, times exp(-|centre|² / 2).
    residual: Array  # (n, Dy), like the next.
    log_scale: Array

    @property
    def log_masses(self) -> Array:
        """`(n, G)`"""
        return self.log_height[:, :-1] - np.linalg.slogdet(self.precision)[1] / 2

    @property
    def log_likelihood(self) -> Array:
        return self.log_masses.sum(axis=1) + self.log_height[:, -1]

    def share_missed(self, others: "GroupModes") -> Array:
        """`(n, G)`: of each group's mass, that on the other mode, if the proposal around this one cannot reach it."""
        offsets = others.centre - self.centre
        distance = np.sqrt(row_dot(offsets, (self.precision @ offsets[..., None])[..., 0]))
        return np.where(distance > REACH, np.nan_to_num(special.expit(others.log_masses - self.log_masses)), 0.0)

    def draw(self, uniform: Array, *, wide_share: float) -> tuple[Array, Array]:
        """From `(n, G, D + 1)` numbers, scores, and for each group the log of the prior's density over the proposal's.

        A share comes from a logistic law, whose tails are wider than the prior's, so that the weights are bounded.
        """
        is_wide = uniform[..., :1] < wide_share
        standard = np.where(is_wide, special.logit(uniform[..., 1:]), special.ndtri(uniform[..., 1:]))
        factor = np.linalg.cholesky(self.precision)
        scores = self.centre + np.linalg.solve(factor.swapaxes(2, 3), standard[..., None])[..., 0]
        log_narrow = np.log1p(-wide_share) + log_normal(standard).sum(axis=2)
        log_wide = np.log(wide_share) + (special.log_expit(standard) + special.log_expit(-standard)).sum(axis=2)
        log_proposal = np.logaddexp(log_narrow, log_wide) + np.log(np.diagonal(factor, axis1=2, axis2=3)).sum(axis=2)
        return scores, log_normal(scores).sum(axis=2) - log_proposal


def find_modes(partition: Partition, look_at: LookAt, starts: Array, *, error: float) -> GroupModes:
    """A point's search ends when a move gains what the best one promised, within this `error`."""
    search = _Scoring(partition, look_at, starts)
    rows = np.arange(len(starts))
    for _ in range(MOST_SCORING_STEPS):
        rows = rows[search.step(rows) > error]
        if not len(rows):
            break
    return search.modes


class _Scoring:
    def __init__(self, partition: Partition, look_at: LookAt, starts: Array) -> None:
        self._partition = partition
        self._look_at = look_at
        self._dim = starts.shape[2]
        self._radius = np.full(starts.shape[:2], FIRST_RADIUS)
        self._differences = np.full(starts.shape, FIRST_DIFFERENCE)
        self._here = look_at(np.arange(len(starts)), starts)
        precision = np.tile(np.eye(self._dim), (*starts.shape[:2], 1, 1))
        heights = self._heights(self._here, starts)
        self.modes = GroupModes(starts.copy(), precision, heights, self._here.residual, self._here.log_scale)

    def step(self, rows: Array) -> Array:
        """Returns by how much the gains differed from the promises."""
        slopes, precision = self._measure(rows)
        self.modes.precision[rows] = precision
        self._differences[rows] = LATER_DIFFERENCE / np.sqrt(np.diagonal(precision, axis1=2, axis2=3))
        move = np.linalg.solve(precision, slopes[..., None])[..., 0]
        promise = row_dot(slopes, move) / 2
        length = np.minimum(row_norm(move), self._radius[rows])
        centre = self.modes.centre[rows] + move * np.nan_to_num(length / row_norm(move))[..., None]

        there = self._look_at(rows, centre)
        heights = self._heights(there, centre)
        gain = np.nan_to_num(heights - self.modes.log_height[rows], posinf=np.inf, neginf=-np.inf)[:, :-1]
        better = gain > 0
        longer = np.maximum(self._radius[rows], length * RADIUS_FACTOR)
        self._radius[rows] = np.where(better, longer, length / RADIUS_FACTOR)
        self._accept(rows, better, centre, heights, there)
        return np.abs(np.maximum(gain, 0) - promise).sum(axis=1)

    def _measure(self, rows: Array) -> tuple[Array, Array]:
        """The slopes of each group's log posterior, and its information. Beside a cliff, the prior's."""
        totals = self._partition.totals
        here = self._here[rows]
        centre = self.modes.centre[rows]
        steps = self._differences[rows]
        rises = []
        changes = []
        for axis in np.eye(self._dim):
            there = self._look_at(rows, centre + steps * axis)
            rises.append(totals(there.log_weight - here.log_weight)[:, :-1])
            changes.append(here.misfits.changes_to(there.misfits))
        jacobian = np.stack(changes, axis=2).reshape(len(rows), 2, -1, self._dim)
        products = (jacobian[..., None] * jacobian[..., None, :]).sum(axis=1)
        information = totals(products)[:, :-1] / (steps[..., None] * steps[..., None, :])
        # A forward difference also holds half of the curvature.
        slopes = np.stack(rises, axis=2) / steps + steps * np.diagonal(information, axis1=2, axis2=3) / 2 - centre
        usable = np.isfinite(slopes).all(axis=2) & (information.max(axis=(2, 3)) * np.finfo(float).eps < 1e-3)
        slopes[~usable] = 0.0
        information[~usable] = 0.0
        return slopes, information + np.eye(self._dim)

    def _heights(self, look: Look, centre: Array) -> Array:
        heights = self._partition.totals(look.log_weight)
        heights[:, :-1] -= row_dot(centre, centre) / 2
        return heights

    def _accept(self, rows: Array, better: Array, centre: Array, heights: Array, there: Look) -> None:
        modes = self.modes
        modes.centre[rows] = np.where(better[..., None], centre, modes.centre[rows])
        better = np.pad(better, ((0, 0), (0, 1)))
        modes.log_height[rows] = np.where(better, heights, modes.log_height[rows])
        for name in ("log_weight", "residual", "log_scale"):
            column = getattr(self._here, name)
            column[rows] = np.where(better[:, self._partition.of_reading], getattr(there, name), column[rows])
