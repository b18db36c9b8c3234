"""Many statistics cut to a few: estimates of the posterior's mean, and of its spread where that says more.

These are the summaries of Fearnhead and Prangle (2012). Each fold of the simulations is summarised by regressions that
never saw it, so that an overfitted summary cannot make the posterior too narrow. Each fold's regressions also summarise
the data, and their disagreement is their error.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.synthetic.regressions import predict, squared_errors
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.gaussians import covariance_root, whitened

FOLDS = 4  # The fewest whose spread says much. Each costs a whole fit.
LEAST_SIGNAL = 0.01  # A summary's variance over that of its error, below which it is dropped.
MOST_SPREADS = 3  # Each is another dimension for the mixture.
BLUR = 0.05
"""Noise on the summaries, beside their own error. It widens the posterior by an eighth of a percent, and keeps a
mixture from spending its components on ties and on thin sheets."""


@dataclass(frozen=True)
class LearntSummaries:
    simulated: Array  # (n, d)
    observed: Array  # (FOLDS, d), by each fold's regressions.

    @staticmethod
    def unchanged(table: Array) -> "LearntSummaries":
        return LearntSummaries(table[:-1], np.tile(table[-1], (FOLDS, 1)))

    def blurred(self, sd: float, rng: np.random.Generator) -> "LearntSummaries":
        return LearntSummaries(self.simulated + sd * rng.standard_normal(self.simulated.shape), self.observed)

    def beside(self, other: "LearntSummaries") -> "LearntSummaries":
        return LearntSummaries(np.hstack([self.simulated, other.simulated]), np.hstack([self.observed, other.observed]))

    def columns(self, chosen: slice) -> "LearntSummaries":
        return LearntSummaries(self.simulated[:, chosen], self.observed[:, chosen])

    def along(self, axes: Array) -> "LearntSummaries":
        return LearntSummaries(self.simulated @ axes, self.observed @ axes)


def learn(table: Array, z: Array, fold: Array, rng: np.random.Generator, *, linear: bool) -> LearntSummaries:
    """`table` ends with the observation. If that is far from the simulations, only a `linear` fit can reach it."""
    target = whitened(z)
    dim = z.shape[1]
    by_fold = [predict(table, target, np.flatnonzero(fold != own), rng, linear=linear) for own in range(FOLDS)]
    layers = [LearntSummaries(layer[fold, np.arange(len(z))], layer[:, -1]) for layer in np.stack(by_fold, axis=1)]
    means = _blend([layer.columns(slice(dim)) for layer in layers], target)
    summaries = _strongest(means, target, most=dim)
    if not linear:
        squares = squared_errors(target - means.simulated)
        spreads = _blend([layer.columns(slice(dim, None)) for layer in layers], squares)
        summaries = summaries.beside(_strongest(spreads, squares, most=MOST_SPREADS))
    return summaries.blurred(BLUR, rng)


def _blend(layers: list[LearntSummaries], target: Array) -> LearntSummaries:
    """For each output, the mix of the layers that does best on held-out rows."""
    from scipy.optimize import nnls

    simulated = np.stack([layer.simulated for layer in layers])
    observed = np.stack([layer.observed for layer in layers])
    shares = np.array([nnls(simulated[..., column].T, wanted)[0] for column, wanted in enumerate(target.T)])
    return LearntSummaries(np.einsum("lnc,cl->nc", simulated, shares), np.einsum("lnc,cl->nc", observed, shares))


def _strongest(estimates: LearntSummaries, target: Array, *, most: int) -> LearntSummaries:
    """The directions in which the estimates say most, in units of their error."""
    whitening = np.linalg.inv(covariance_root(target - estimates.simulated)).T
    signals, axes = np.linalg.eigh(np.atleast_2d(np.cov(estimates.simulated @ whitening, rowvar=False)))
    return estimates.along(whitening @ axes[:, signals > LEAST_SIGNAL][:, -most:])
