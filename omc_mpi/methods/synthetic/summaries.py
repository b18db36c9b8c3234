"""Many statistics cut to a few: estimates of the posterior's mean, and of its spread where that says more.

Each fold of the simulations is summarised by regressions that never saw it, so that an overfitted summary cannot make
the posterior too narrow. Each fold's regressions also summarise the data, and their disagreement is their error.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.synthetic.statistics import decorrelation
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.gaussians import covariance_root, whitened
from omc_mpi.numerics.weights import effective_size, resample

FOLDS = 4  # The fewest whose spread says much. Each costs a whole fit.
PENALTIES = np.logspace(-5, 2, 15)  # Of a ridge regression, per row.
ROWS_PER_TERM, MOST_TERMS = 10, 600  # Products join a regression only as far as the rows and the time allow.
NETWORK_ROWS = 2000  # With fewer, a network learns nothing that the products have not.
LAYERS, BATCH, STEP, DECAY, EPOCHS, MOST_EPOCH_ROWS = (64, 64), 256, 5e-3, 0.4, 16, 25_000  # Of the network.
LAGS = 5  # Statistics may be a series, whose sums of lagged products say much in few terms.
CROSSED = 4  # The leading directions, whose products tell of modes that lie aslant.
LEAST_SIGNAL = 0.01  # A summary's variance over that of its error, below which it is dropped.
MOST_SPREADS = 3  # Each is another dimension for the mixture.
SPREAD_WEIGHT = 0.5  # In the network's loss. Spreads are many and noisy, and must not crowd out the means.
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

    def blurred(self, sd: float, rng: np.random.Generator) -> "Summaries":
        return Summaries(self.simulated + sd * rng.standard_normal(self.simulated.shape), self.observed)

    def beside(self, other: "Summaries") -> "Summaries":
        return Summaries(np.hstack([self.simulated, other.simulated]), np.hstack([self.observed, other.observed]))

    def columns(self, chosen: slice) -> "Summaries":
        return Summaries(self.simulated[:, chosen], self.observed[:, chosen])

    def along(self, axes: Array) -> "Summaries":
        return Summaries(self.simulated @ axes, self.observed @ axes)


def learn(table: Array, z: Array, fold: Array, linear: bool, rng: np.random.Generator) -> Summaries:
    """`table` ends with the observation. If that is far from the simulations, only a `linear` fit can reach it."""
    target = whitened(z)
    fits = np.stack([_predict(table, target, np.flatnonzero(fold != own), linear, rng) for own in range(FOLDS)], axis=1)
    layers = [Summaries(layer[fold, np.arange(len(z))], layer[:, -1]) for layer in fits]
    dim = z.shape[1]
    means = _blend([layer.columns(slice(dim)) for layer in layers], target)
    summaries = _strongest(means, target, dim)
    if not linear:
        squares = _squares(target - means.simulated)
        spreads = _blend([layer.columns(slice(dim, None)) for layer in layers], squares)
        summaries = summaries.beside(_strongest(spreads, squares, MOST_SPREADS))
    return summaries.blurred(BLUR, rng)


def _predict(table: Array, target: Array, train: Array, linear: bool, rng: np.random.Generator) -> Array:
    """`(layers, rows, outputs)`: ever more flexible regressions of the target, and then of its squared errors."""
    white = table @ decorrelation(table[train])
    first = _ridge(white, target, train)
    if linear:
        return first[None]
    # What the first estimate leaves of the statistics tells how noisy they are, and how far to trust it.
    estimate = _scaled(first, train)
    curve = np.hstack([estimate, _products(estimate)])
    rest = _scaled(table - _ridge(curve, table, train), train)
    series = _series(rest)
    rest = rest @ decorrelation(rest[train])
    core = _scaled(np.column_stack([estimate, _log_power(rest)]), train)
    weights = _closeness(core)

    room = min(MOST_TERMS, len(train) // ROWS_PER_TERM)
    features = [white, curve, core[:, -1:], series]
    if (terms := sum(each.shape[1] for each in features) + rest.shape[1]) <= room:
        features.append(rest**2)
    if terms + core.shape[1] * rest.shape[1] <= room:
        features.append(_crossed(core, rest))
    columns = _scaled(np.hstack(features), train)
    second = first + _ridge(columns, target - first[:-1], train, weights)
    if rest.shape[1] ** 2 / 2 <= room:  # Apart from the others, so that they get a penalty of their own.
        second += _ridge(_scaled(_products(rest), train), target - second[:-1], train, weights)
    errors = target - second[:-1]
    squares = _squares(errors)
    spread = _ridge(columns, squares, train, weights)

    layers = [np.hstack([first, 0 * spread]), np.hstack([second, spread])]
    if len(train) >= NETWORK_ROWS:
        inputs = _scaled(np.hstack([core, rest, series]), train)
        left = np.hstack([errors, squares - spread[:-1]])
        unit = left.std(axis=0) * np.repeat([1, 1 / SPREAD_WEIGHT], [errors.shape[1], squares.shape[1]])
        layers.append(layers[-1] + unit * _network(inputs, left / unit, train, weights, rng))
    return np.stack(layers)


def _series(columns: Array) -> Array:
    """Autocorrelations along each row, if it is long enough to have any."""
    lags = range(1, LAGS + 1) if columns.shape[1] >= 3 * LAGS else ()
    power = _log_power(columns)
    sums = [np.mean(columns[:, lag:] * columns[:, :-lag], axis=1) / np.exp(power) for lag in lags]
    return np.column_stack([power, *sums])


def _log_power(columns: Array) -> Array:
    return np.log(np.mean(columns**2, axis=1) + 1e-12)


def _crossed(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


def _ridge(features: Array, target: Array, train: Array, weights: Array | None = None) -> Array:
    """Each output's penalty is by generalised cross-validation. `RidgeCV` would take a quarter of a fit's time."""
    weights = np.full(len(train), 1 / len(train)) if weights is None else weights[train] / weights[train].sum()
    rows, wanted, roots = features[train], target[train], np.sqrt(weights)[:, None]
    centre, offset = weights @ rows, weights @ wanted
    rows, wanted = roots * (rows - centre), roots * (wanted - offset)
    variances, axes = np.linalg.eigh(rows.T @ rows)
    ties, inverses = axes.T @ (rows.T @ wanted), 1 / (variances + PENALTIES[:, None])
    errors = np.square(wanted).sum(axis=0) - (inverses * (2 - variances * inverses)) @ ties**2
    freedom = (1 - inverses @ variances / effective_size(weights)).clip(1e-6)
    best = (errors / freedom[:, None] ** 2).argmin(axis=0)
    coefficients = axes @ (inverses[best].T * ties)
    return features @ coefficients + (offset - centre @ coefficients)


def _network(inputs: Array, target: Array, train: Array, weights: Array, rng: np.random.Generator) -> Array:
    """The mean of a network's outputs over the later half of its training, which is far steadier than the last."""
    from sklearn.neural_network import MLPRegressor

    state = np.random.RandomState(rng.integers(2**31))
    network = MLPRegressor(
        hidden_layer_sizes=LAYERS, alpha=DECAY, batch_size=BATCH, learning_rate_init=STEP, random_state=state
    )
    inputs, target = inputs.astype(np.float32), target.astype(np.float32)
    outputs = []
    for epoch in range(EPOCHS):
        rows = train[resample(weights[train], min(len(train), MOST_EPOCH_ROWS), rng)]
        network.partial_fit(inputs[rows], target[rows])
        if epoch >= EPOCHS // 2:
            outputs.append(network.predict(inputs))
    return np.mean(outputs, axis=0)


def _closeness(points: Array) -> Array:
    """Weights that favour rows like the last, so that a regression is at its best at the data."""
    squares = np.square(points[:-1] - points[-1]).sum(axis=1)
    weights = 1 / (1 + squares / squares.mean())
    return weights / weights.mean()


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
