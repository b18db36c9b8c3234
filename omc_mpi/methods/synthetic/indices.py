"""Discrete parameters with a few values, such as an index among models.

The likelihood steps from one value to the next, and a smooth fit spills over the step: it gives 5% to a model that has
0.5%. So a classifier gives their probabilities, and the fit is tilted to match.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from omc_mpi.methods.synthetic.coordinates import Coordinates
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.gaussians import Gaussians, whitened
from omc_mpi.numerics.weights import normalise

MOST_VALUES = 8  # With more, the steps are small.
RAKINGS = 10  # Tilting one index moves the others, so they take turns.
LEAST_MASS = 1e-6  # A value that a fit all but lacks cannot be restored by tilting it.


@dataclass(frozen=True)
class Indices:
    space: Coordinates

    @property
    def columns(self) -> list[int]:
        values = self.space.prior.parameters.values
        return [column for column, own in enumerate(values) if own is not None and 1 < len(own) <= MOST_VALUES]

    @property
    def owners(self) -> Array:
        """For each value of each index, which index it is of."""
        return np.repeat(np.arange(len(self.columns)), [len(own) for own in self._values])

    @property
    def _values(self) -> list[Any]:
        return [self.space.prior.parameters.values[column] for column in self.columns]

    def ranks(self, theta: Array) -> Array:
        """`(n, indices)`: which of its values each has."""
        columns = self.space.prior.rounded(theta).T[self.columns]
        ranks = [np.searchsorted(values, column) for values, column in zip(self._values, columns, strict=True)]
        return np.reshape(ranks, (len(ranks), len(theta))).T

    def marks(self, z: Array) -> Array:
        """`(n, values)`: whether each z has each value."""
        ranks = self.ranks(self.space.theta(z))
        return ranks[:, self.owners] == np.concatenate([np.arange(len(values)) for values in self._values])

    def targets(self, z: Array) -> Array:
        """What summaries must tell of, whitened. The order of an index's values means nothing, so each is a target."""
        if not self.columns:
            return whitened(z)
        marks = self.marks(z)
        seen = np.flatnonzero(marks.any(axis=0))
        spare = seen[np.unique(self.owners[seen], return_index=True)[1]]  # The others imply these.
        targets = np.hstack([np.delete(z, self.columns, axis=1), marks[:, np.setdiff1d(seen, spare)]])
        return whitened(targets if targets.size else z)

    def covering(self, proposal: Gaussians) -> Gaussians:
        """In half of its draws, one index is drawn from its prior. A value that got none would lose its chance."""
        if not self.columns:
            return proposal
        freed = []
        for column in self.columns:
            centres = proposal.centres.copy()
            covariances = proposal.roots @ proposal.roots.transpose(0, 2, 1)
            centres[:, column] = covariances[:, column] = covariances[:, :, column] = 0
            covariances[:, column, column] = 1
            freed.append(Gaussians(proposal.shares, centres, np.linalg.cholesky(covariances)))
        return Gaussians.average([proposal, Gaussians.average(freed)])

    def tilts(self, marks: Array, log_weights: Array, chances: Array) -> Array:
        """For each value, what to add to the log weights of the points that have it, to give it its chance."""
        tilts = np.zeros(len(chances))
        for _ in range(RAKINGS if len(self.columns) > 1 else 1):
            for index in range(len(self.columns)):
                own = self.owners == index
                masses = normalise(log_weights + marks @ tilts) @ marks[:, own]
                tilts[own] += np.log(chances[own] / masses.clip(LEAST_MASS))
        return tilts
