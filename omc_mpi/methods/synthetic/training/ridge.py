"""Ridge regression on terms that are made a block of rows at a time, and so never fill the memory."""

from collections.abc import Callable

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.blocks import blocks
from omc_mpi.numerics.weights import effective_size

RIDGE_PENALTIES = np.logspace(-5, 2, 15)  # Per row.
SCALING_ROWS = 4000

Terms = Callable[[Array], Array]
"""From row numbers to their terms."""


class Ridge:
    """For any number of targets. `RidgeCV` needs all the terms at once, and would take a quarter of a fit's time."""

    def __init__(self, terms: Terms, train: Array, weights: Array | None = None, *, scaled: bool = True) -> None:
        """`weights` has one for each simulation. Unless the terms are `scaled`, small ones are penalised more."""
        self._terms = terms
        self._train = train
        self._weights = np.ones(train.max() + 1) if weights is None else weights
        self._weights = self._weights / self._weights[train].sum()
        self._origin = terms(train[:SCALING_ROWS]).mean(axis=0, dtype=float)
        self._centre = np.zeros(len(self._origin))
        products = np.zeros((len(self._origin), len(self._origin)))
        for rows in blocks(train, len(self._origin)):
            roots = np.sqrt(self._weights[rows])
            weighted = roots[:, None] * self._shifted(rows)
            self._centre += roots @ weighted
            products += weighted.T @ weighted
        covariance = products - np.outer(self._centre, self._centre)
        scale = np.sqrt(np.diag(covariance).clip(0)) + 1e-6 if scaled else np.ones(len(covariance))
        self._variances, axes = np.linalg.eigh(covariance / scale / scale[:, None])
        self._axes = axes / scale[:, None]

    def predict(self, target: Array) -> Array:
        """For each row of the `target`, and for one more, which is the data's."""
        offset = np.zeros(target.shape[1])
        squares = np.zeros(target.shape[1])
        ties = np.zeros((len(self._origin), target.shape[1]))
        width = len(self._origin) + target.shape[1]
        for rows in blocks(self._train, width):
            weighted = self._weights[rows, None] * target[rows]
            offset += weighted.sum(axis=0)
            squares += (weighted * target[rows]).sum(axis=0)
            ties += self._shifted(rows).T @ weighted
        coefficients = self._cross_validated(ties - np.outer(self._centre, offset), squares - offset**2)
        predictions = np.empty((len(target) + 1, target.shape[1]), target.dtype)
        for rows in blocks(np.arange(len(predictions)), width):
            predictions[rows] = self._shifted(rows) @ coefficients + (offset - self._centre @ coefficients)
        return predictions

    def _shifted(self, rows: Array) -> Array:
        return self._terms(rows) - self._origin

    def _cross_validated(self, covariances: Array, variances: Array) -> Array:
        """Coefficients, with each output's penalty by generalised cross-validation (Golub et al. 1979)."""
        ties = self._axes.T @ covariances
        inverses = 1 / (self._variances + RIDGE_PENALTIES[:, None])
        errors = variances - (inverses * (2 - self._variances * inverses)) @ ties**2
        freedom = (1 - inverses @ self._variances / effective_size(self._weights[self._train])).clip(1e-6)
        best = (errors / freedom[:, None] ** 2).argmin(axis=0)
        return self._axes @ (inverses[best].T * ties)
