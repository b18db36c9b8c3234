"""The line along which a Newton step runs: straight, or straight in the logs of the parameters that are positive.

Simulators are often nearly linear in the log of a rate or a scale. Straight steps then overshoot towards zero and
crawl along curved valleys, and a few searches take ten times as long as the others. So each search takes whichever
line has foretold its last trial better. Steps are in prior scales, or in e-folds.
"""

import numpy as np

from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.numerics.linear import change

MOST_FOLDS = np.log(10)


class Paths:
    def __init__(self, prior: Prior, count: int, may_bend: bool) -> None:
        self._prior = prior
        self._positive = (prior.lower == 0) & (prior.upper == np.inf) & may_bend
        self._bent = np.zeros(count, bool)

    def logged(self, rows: Array) -> Array:
        return self._bent[rows, None] & self._positive

    def stretch(self, rows: Array, theta: Array) -> Array:
        """The prior scales in a unit of step, at θ."""
        return np.where(self.logged(rows), theta / self._prior.scale, 1.0)

    def limits(self, rows: Array, theta: Array, least: Array, most: Array) -> tuple[Array, Array]:
        """From those of a straight step."""
        logged = self.logged(rows)
        return np.where(logged, np.log1p(least * self._prior.scale / theta), least), np.where(logged, MOST_FOLDS, most)

    def follow(self, rows: Array, theta: Array, step: Array) -> Array:
        return self._prior.clip(np.where(self.logged(rows), theta * np.exp(step), theta + step * self._prior.scale))

    def choose(self, rows: Array, start: Array, end: Array, jacobian: Array, felt: Array) -> Array:
        """After a trial that changed the residual by `felt`. Returns the positions in `rows` that change line."""
        if not self._positive.any():
            return rows[:0]
        bent = np.where(self._positive, start * np.log(end / start), end - start)
        errors = np.array([row_norm(felt - change(jacobian, move)) for move in (end - start, bent)])
        own, other = np.where(self._bent[rows], errors[::-1], errors)
        changed = np.flatnonzero(other < own)
        self._bent[rows[changed]] ^= True
        return changed

    def between(self, rows: Array, start: Array, end: Array) -> Array:
        """The step that leads from one θ to another."""
        return np.where(self.logged(rows), np.log(end / start), (end - start) / self._prior.scale)
