"""Many statistics cut to a few: estimates of the posterior's mean, and of its spread where that says more.

Each fold of the simulations is summarised by regressions that never saw it, so that an overfitted summary cannot make
the posterior too narrow. Each fold's regressions also summarise the data, and their disagreement is their error.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.synthetic.gaussians import covariance_root, whitened
from omc_mpi.methods.synthetic.statistics import decorrelation
from omc_mpi.numerics.arrays import Array

FOLDS = 4
PENALTIES = np.logspace(-5, 2, 8)  # Of a ridge regression, per row.
ROWS_PER_TERM, MOST_TERMS = 10, 600  # Products join a regression only as far as the rows and the time allow.
NETWORK_ROWS = 2000  # With fewer, a network learns nothing that the products have not.
LAYERS, BATCH, STEP, DECAY, PATIENCE, MOST_EPOCHS = (64, 64), 256, 3e-3, 0.1, 4, 60
CROSSED = 4  # The leading directions, whose products tell of modes that lie aslant.
LEAST_SIGNAL = 0.01  # A summary's variance over that of its error, below which it is dropped.
MOST_SPREADS = 3
BLUR = 0.05
"""Noise on the summaries, beside their own error. It widens the posterior by an eighth of a percent, and keeps a
mixture from spending its components on ties and on thin sheets."""


@dataclass(frozen=True)
class Summaries:
    simulated: Array  # (n, d)
    observed: Array  # (FOLDS, d), by each fold's regressions.

    @staticmethod
    def unchanged(table: Array) -> "Summaries":
        return Summaries(table[:-1], np.tile(table[-1], (FOLDS, 1)))

    def beside(self, other: "Summaries") -> "Summaries":
        return Summaries(np.hstack([self.simulated, other.simulated]), np.hstack([self.observed, other.observed]))

    def along(self, axes: Array) -> "Summaries":
        return Summaries(self.simulated @ axes, self.observed @ axes)


def learn(table: Array, z: Array, fold: Array, linear: bool, rng: np.random.Generator) -> Summaries:
    """`table` ends with the observation. If that is far from the simulations, only a `linear` fit can reach it."""
    target = whitened(z)
    fits = np.stack([_predict(table, target, np.flatnonzero(fold != own), linear, rng) for own in range(FOLDS)], axis=1)
    layers = [Summaries(layer[fold, np.arange(len(z))], layer[:, -1]) for layer in fits]
    dim = z.shape[1]
    means = _blend([layer.along(np.eye(fits.shape[-1])[:, :dim]) for layer in layers], target)
    summaries = _strongest(means, target, dim)
    if not linear:
        squares = _squares(target - means.simulated)
        spreads = _blend([layer.along(np.eye(fits.shape[-1])[:, dim:]) for layer in layers], squares)
        summaries = summaries.beside(_strongest(spreads, squares, MOST_SPREADS))
    return Summaries(summaries.simulated + BLUR * rng.standard_normal(summaries.simulated.shape), summaries.observed)


def _predict(table: Array, target: Array, train: Array, linear: bool, rng: np.random.Generator) -> Array:
    """`(layers, rows, outputs)`: ever more flexible regressions of the target and its squared errors."""
    white = table @ decorrelation(table[train])
    first = _ridge(white, target, train)
    if linear:
        return first[None]
    # What the first estimate leaves of the statistics tells how noisy they are, and how far to trust it.
    estimate = _scaled(first, train)
    curve = np.hstack([estimate, _products(estimate)])
    rest = _scaled(table - _ridge(curve, table, train), train)
    rest = rest @ decorrelation(rest[train])
    misfit = np.log(np.mean(rest**2, axis=1, keepdims=True) + 1e-12)
    inputs = _scaled(np.hstack([estimate, misfit, rest]), train)
    features = np.hstack([white, curve, misfit])
    mixed = (inputs[:, : estimate.shape[1] + 1, None] * rest[:, None]).reshape(len(rest), -1)
    for terms in (rest**2, mixed):
        if features.shape[1] + terms.shape[1] <= min(MOST_TERMS, len(train) / ROWS_PER_TERM):
            features = np.hstack([features, terms])
    features = _scaled(features, train)
    second = first + _ridge(features, target - first[:-1], train)
    errors = target - second[:-1]
    squares = _squares(errors)
    spread = _ridge(features, squares, train)
    layers = [np.hstack([first, 0 * spread]), np.hstack([second, spread])]
    if len(train) >= NETWORK_ROWS:
        left = np.hstack([errors, squares - spread[:-1]])
        # The spreads are many and noisy, and must not crowd out the means.
        unit = left.std(axis=0) * np.repeat([1, 2], [errors.shape[1], squares.shape[1]])
        layers.append(layers[-1] + unit * _network(inputs, left / unit, train, rng))
    return np.stack(layers)


def _ridge(features: Array, target: Array, train: Array) -> Array:
    from sklearn.linear_model import RidgeCV

    ridge = RidgeCV(PENALTIES * len(train), alpha_per_target=True).fit(features[train], target[train])
    return ridge.predict(features).reshape(len(features), -1)


def _network(inputs: Array, target: Array, train: Array, rng: np.random.Generator) -> Array:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPRegressor

    network = MLPRegressor(
        hidden_layer_sizes=LAYERS,
        alpha=DECAY,
        batch_size=BATCH,
        learning_rate_init=STEP,
        max_iter=MOST_EPOCHS,
        early_stopping=True,
        n_iter_no_change=PATIENCE,
        random_state=rng.integers(2**31),
    )
    inputs = inputs.astype(np.float32)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return network.fit(inputs[train], target[train].astype(np.float32)).predict(inputs)


def _blend(layers: list[Summaries], target: Array) -> Summaries:
    """For each output, the mix of the layers that does best on held-out rows."""
    from scipy.optimize import nnls

    simulated, observed = (np.stack([getattr(layer, part) for layer in layers]) for part in ("simulated", "observed"))
    shares = np.array([nnls(simulated[..., column].T, wanted)[0] for column, wanted in enumerate(target.T)])
    return Summaries(*(np.einsum("lnc,cl->nc", part, shares) for part in (simulated, observed)))


def _strongest(estimates: Summaries, target: Array, most: int) -> Summaries:
    """The directions in which the estimates say most, in units of their error."""
    whitening = np.linalg.inv(covariance_root(target - estimates.simulated)).T
    signals, axes = np.linalg.eigh(np.atleast_2d(np.cov(estimates.simulated @ whitening, rowvar=False)))
    return estimates.along(whitening @ axes[:, signals > LEAST_SIGNAL][:, -most:])


def _squares(errors: Array) -> Array:
    """Centred products of the errors, with their tails drawn in."""
    errors = errors / errors.std(axis=0)
    first, second = np.triu_indices(min(errors.shape[1], CROSSED), 1)
    squares = np.arcsinh(np.hstack([errors**2, errors[:, first] * errors[:, second]]))
    return squares - squares.mean(axis=0)


def _products(columns: Array) -> Array:
    first, second = np.triu_indices(columns.shape[1])
    return columns[:, first] * columns[:, second] if len(first) <= MOST_TERMS else columns**2


def _scaled(columns: Array, train: Array) -> Array:
    return (columns - columns[train].mean(axis=0)) / (columns[train].std(axis=0) + 1e-9)
