"""The line along which a Newton step runs: straight, or straight in the logs of the parameters that are positive.

Simulators are often nearly linear in the log of a rate or a scale. Straight steps then overshoot towards zero and
crawl along curved valleys, and a few searches take several times as long as the others. So each search takes whichever
line has foretold its last trial better. Steps are in prior scales, or in e-folds.
"""

import numpy as np

from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.numerics.linear import change

MOST_FOLDS = np.log(10)


class Paths:
    """A search's line is straight until it has a reason to bend. Until one does, all this costs next to nothing."""

    def __init__(self, prior: Prior, count: int, *, may_bend: bool) -> None:
        self._prior = prior
        self._positive = (prior.lower == 0) & (prior.upper == np.inf) & may_bend
        self._bent = np.zeros(count, bool)

    def bent(self, rows: Array) -> Array:
        """Positions in `rows`."""
        return np.flatnonzero(self._bent[rows])

    def stretch(self, theta: Array) -> Array:
        """The prior scales in a unit of a bent step from θ."""
        return np.where(self._positive, theta / self._prior.scale, 1.0)

    def bend_limits(self, rows: Array, share: Array, least: Array, most: Array) -> None:
        """Change those of straight steps, which may go this share of the way to a bound."""
        bent = self.bent(rows)
        if len(bent):
            least[bent] = np.where(self._positive, np.log1p(-share[bent]), least[bent])
            most[bent] = np.where(self._positive, MOST_FOLDS, most[bent])

    def follow(self, rows: Array, theta: Array, step: Array) -> Array:
        end = theta + step * self._prior.scale
        bent = self.bent(rows)
        if len(bent):
            end[bent] = np.where(self._positive, theta[bent] * np.exp(step[bent]), end[bent])
        return self._prior.clip(end)

    def choose(self, rows: Array, start: Array, end: Array, jacobian: Array, step: Array, felt: Array) -> Array:
        """After a trial that changed the residual by `felt`. Returns the positions in `rows` that change their line,
        and puts their Jacobians and steps in the new one's units."""
        if not self._positive.any():
            return rows[:0]
        was_bent = self._bent[rows, None]
        scale = self._prior.scale
        on_other_line = np.where(was_bent, (end - start) / scale, np.log(end / start))
        other = np.where(self._positive, on_other_line, step)
        stretch = self.stretch(start)
        units = np.where(was_bent, 1 / stretch, stretch)
        own_error = row_norm(felt - change(jacobian, step))
        other_error = row_norm(felt - change(jacobian, other * units))
        changed = np.flatnonzero(other_error < own_error)
        self._bent[rows[changed]] ^= True
        step[changed] = other[changed]
        jacobian[changed] *= units[changed, :, None]
        return changed
