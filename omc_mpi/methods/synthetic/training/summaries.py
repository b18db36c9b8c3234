"""Many statistics cut to a few: estimates of the posterior's mean, and of its spread where that says more.

These are the summaries of Fearnhead and Prangle (2012). Each fold of the simulations is summarised by regressions that
never saw it, so that an overfitted summary cannot make the posterior too narrow. Each fold's regressions also summarise
the data, and their disagreement is their error.
"""

import math
from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.synthetic.training.regressions import predict, squared_errors
from omc_mpi.methods.synthetic.training.steps import FOLDS, Step
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.gaussians import covariance_root
from omc_mpi.numerics.rows import Rows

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


@dataclass
class Predictions(Rows):
    values: Array  # (layers, rows, outputs): for the fold that was left out, and last for the data.


@dataclass(frozen=True)
class Regress(Step[Predictions]):
    """Each task leaves out one fold. They share the statistics, which end with the data's, and the targets."""

    linear: bool  # If the data are far from the simulations, only such a fit can reach them.
    gives = Predictions

    def work(self, task: int, shared: tuple[Array, Array], rng: np.random.Generator) -> Predictions:
        table, target = shared
        count = len(target)
        train = np.flatnonzero(np.arange(count) % FOLDS != task)
        shown = np.minimum(task + FOLDS * np.arange(math.ceil(count / FOLDS) + 1), count)  # As many for every fold.
        return Predictions(predict(table, target, train, shown, rng, linear=self.linear).astype(np.float32))


def combine(predictions: Predictions, target: Array, rng: np.random.Generator) -> LearntSummaries:
    count, dim = target.shape
    by_layer = predictions.values.transpose(1, 2, 0, 3)
    layers = [LearntSummaries(layer.reshape(-1, layer.shape[2])[:count], layer[-1]) for layer in by_layer]
    means = _blend([layer.columns(slice(dim)) for layer in layers], target)
    summaries = _strongest(means, target, most=dim)
    if by_layer.shape[3] > dim:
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
