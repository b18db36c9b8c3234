"""Ever more flexible regressions of z on the statistics, and of its squared errors: ridge fits, then a network.

Their predictions have a row for each simulation and a last one for the data. Only the `train` rows are fitted.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.synthetic.networks import network_options
from omc_mpi.methods.synthetic.statistics import decorrelation
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.weights import effective_size, resample

RIDGE_PENALTIES = np.logspace(-5, 2, 15)  # Per row.
# Products join a regression only as far as the rows and the time allow.
ROWS_PER_TERM = 10
MOST_TERMS = 600
SERIES_LAGS = 5  # Statistics may be a series, whose sums of lagged products say much in few terms.
CROSSED_DIRECTIONS = 4  # The leading ones, whose products tell of modes that lie aslant.
NETWORK_ROWS = 2000  # With fewer, a network learns nothing that the products have not.
NETWORK_WIDTH = 64
NETWORK_DECAY = 0.4
NETWORK_EPOCHS = 16
NETWORK_EPOCH_ROWS = 25_000  # At most.
SPREAD_WEIGHT = 0.5  # In the network's loss. Spreads are many and noisy, and must not crowd out the means.


def predict(table: Array, target: Array, train: Array, rng: np.random.Generator, *, linear: bool) -> Array:
    """`(layers, rows, outputs)`. Unless it is `linear`, the outputs are the target and then its `squared_errors`."""
    white = table @ decorrelation(table[train])
    first = _ridge(white, target, train)
    if linear:
        return first[None]
    features = _Features.around(first, table, white, train)
    weights = _closeness(features.core)
    room = min(MOST_TERMS, len(train) // ROWS_PER_TERM)
    columns = _scaled(features.for_ridge(room), train)
    second = first + _ridge(columns, target - first[:-1], train, weights)
    if features.rest.shape[1] ** 2 / 2 <= room:  # Apart from the others, so that they get a penalty of their own.
        second += _ridge(_scaled(_products(features.rest), train), target - second[:-1], train, weights)
    errors = target - second[:-1]
    squares = squared_errors(errors)
    spread = _ridge(columns, squares, train, weights)

    layers = [np.hstack([first, 0 * spread]), np.hstack([second, spread])]
    if len(train) >= NETWORK_ROWS:
        left = np.hstack([errors, squares - spread[:-1]])
        unit = left.std(axis=0) * np.repeat([1, 1 / SPREAD_WEIGHT], [errors.shape[1], squares.shape[1]])
        layers.append(layers[-1] + unit * _network(features.for_network(train), left / unit, train, weights, rng))
    return np.stack(layers)


def squared_errors(errors: Array) -> Array:
    """Centred products of the errors, with their tails drawn in."""
    errors = errors / errors.std(axis=0)
    first, second = np.triu_indices(min(errors.shape[1], CROSSED_DIRECTIONS), 1)
    squares = np.arcsinh(np.hstack([errors**2, errors[:, first] * errors[:, second]]))
    return squares - squares.mean(axis=0)


@dataclass(frozen=True)
class _Features:
    """What a first estimate leaves of the statistics tells how noisy they are, and how far to trust it."""

    white: Array  # The statistics, decorrelated.
    curve: Array  # The estimate, and its products.
    rest: Array  # What that leaves of the statistics, decorrelated.
    series: Array  # Its autocorrelations.
    core: Array  # The estimate, and the size of the rest.

    @staticmethod
    def around(first: Array, table: Array, white: Array, train: Array) -> "_Features":
        estimate = _scaled(first, train)
        curve = np.hstack([estimate, _products(estimate)])
        left = _scaled(table - _ridge(curve, table, train), train)
        rest = left @ decorrelation(left[train])
        core = _scaled(np.column_stack([estimate, _log_power(rest)]), train)
        return _Features(white, curve, rest, _series(left), core)

    def for_ridge(self, room: int) -> Array:
        """With the squares and products of the rest, as far as there is room for so many terms."""
        chosen = [self.white, self.curve, self.core[:, -1:], self.series]
        with_squares = sum(each.shape[1] for each in chosen) + self.rest.shape[1]
        if with_squares <= room:
            chosen.append(self.rest**2)
        if with_squares + self.core.shape[1] * self.rest.shape[1] <= room:
            crossed = self.core[:, :, None] * self.rest[:, None]
            chosen.append(crossed.reshape(len(crossed), -1))
        return np.hstack(chosen)

    def for_network(self, train: Array) -> Array:
        return _scaled(np.hstack([self.core, self.rest, self.series]), train)


def _series(columns: Array) -> Array:
    """Autocorrelations along each row, if it is long enough to have any."""
    lags = range(1, SERIES_LAGS + 1) if columns.shape[1] >= 3 * SERIES_LAGS else ()
    power = _log_power(columns)
    sums = [np.mean(columns[:, lag:] * columns[:, :-lag], axis=1) / np.exp(power) for lag in lags]
    return np.column_stack([power, *sums])


def _log_power(columns: Array) -> Array:
    return np.log(np.mean(columns**2, axis=1) + 1e-12)


def _ridge(features: Array, target: Array, train: Array, weights: Array | None = None) -> Array:
    """`RidgeCV` would take a quarter of a fit's time."""
    weights = np.full(len(train), 1 / len(train)) if weights is None else weights[train] / weights[train].sum()
    centre = weights @ features[train]
    offset = weights @ target[train]
    roots = np.sqrt(weights)[:, None]
    rows = roots * (features[train] - centre)
    wanted = roots * (target[train] - offset)
    coefficients = _cross_validated(rows, wanted, ess=effective_size(weights))
    return features @ coefficients + (offset - centre @ coefficients)


def _cross_validated(rows: Array, wanted: Array, *, ess: float) -> Array:
    """Coefficients, with each output's penalty by generalised cross-validation (Golub et al. 1979)."""
    variances, axes = np.linalg.eigh(rows.T @ rows)
    ties = axes.T @ (rows.T @ wanted)
    inverses = 1 / (variances + RIDGE_PENALTIES[:, None])
    errors = np.square(wanted).sum(axis=0) - (inverses * (2 - variances * inverses)) @ ties**2
    freedom = (1 - inverses @ variances / ess).clip(1e-6)
    best = (errors / freedom[:, None] ** 2).argmin(axis=0)
    return axes @ (inverses[best].T * ties)


def _network(inputs: Array, target: Array, train: Array, weights: Array, rng: np.random.Generator) -> Array:
    """The mean of a network's outputs over the later half of its training, which is far steadier than the last."""
    from sklearn.neural_network import MLPRegressor

    network = MLPRegressor(**network_options(rng, width=NETWORK_WIDTH, decay=NETWORK_DECAY))
    inputs = inputs.astype(np.float32)
    target = target.astype(np.float32)
    outputs = []
    for epoch in range(NETWORK_EPOCHS):
        rows = train[resample(weights[train], min(len(train), NETWORK_EPOCH_ROWS), rng)]
        network.partial_fit(inputs[rows], target[rows])
        if epoch >= NETWORK_EPOCHS // 2:
            outputs.append(network.predict(inputs))
    return np.mean(outputs, axis=0)


def _closeness(points: Array) -> Array:
    """Weights that favour rows like the last, so that a regression is at its best at the data."""
    squares = np.square(points[:-1] - points[-1]).sum(axis=1)
    weights = 1 / (1 + squares / squares.mean())
    return weights / weights.mean()


def _products(columns: Array) -> Array:
    first, second = np.triu_indices(columns.shape[1])
    return columns[:, first] * columns[:, second] if len(first) <= MOST_TERMS else columns**2


def _scaled(columns: Array, train: Array) -> Array:
    return (columns - columns[train].mean(axis=0)) / (columns[train].std(axis=0) + 1e-9)
