"""Ever more flexible regressions of z on the statistics, and of its squared errors: ridge fits, then a network.

Their predictions have a row for each simulation and a last one for the data. Only the `train` rows are fitted.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.synthetic.statistics import decorrelation
from omc_mpi.methods.synthetic.training.networks import Trainer
from omc_mpi.methods.synthetic.training.ridge import SCALING_ROWS, Ridge
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.blocks import blocks
from omc_mpi.numerics.weights import resample

# Products join a regression only as far as the rows and the time allow.
ROWS_PER_TERM = 10
MOST_TERMS = 600
SERIES_LAGS = 5  # Statistics may be a series, whose sums of lagged products say much in few terms.
CROSSED_DIRECTIONS = 4  # The leading ones, whose products tell of modes that lie aslant.
NETWORK_ROWS = 2667  # With fewer simulations, a network learns nothing that the products have not.
NETWORK = Trainer(width=64, decay=0.4, epochs=16)
NETWORK_EPOCH_ROWS = 50_000  # At most.
NETWORK_EPOCH_NUMBERS = 5_000_000
SPREAD_WEIGHT = 0.5  # In the network's loss. Spreads are many and noisy, and must not crowd out the means.


def predict(
    table: Array, target: Array, train: Array, shown: Array, rng: np.random.Generator, *, linear: bool
) -> Array:
    """`(layers, shown rows, outputs)`. Unless it is `linear`, the outputs are the target and its `squared_errors`."""
    white = _times(table, decorrelation(table, rows=train))
    first = Ridge(white.__getitem__, train, scaled=False).predict(target)
    if linear:
        return first[None, shown]
    features = _Features.around(first, table, white, train)
    weights = _closeness(features.core)
    room = min(MOST_TERMS, len(train) // ROWS_PER_TERM)
    ridge = Ridge(lambda rows: features.for_ridge(rows, room), train, weights)
    second = first + ridge.predict(target - first[:-1])
    if table.shape[1] ** 2 / 2 <= room:  # Apart from the others, so that they get a penalty of their own.
        second += Ridge(lambda rows: _products(features.rest[rows]), train, weights).predict(target - second[:-1])
    squares = squared_errors(target - second[:-1])
    spread = ridge.predict(squares)

    layers = [np.hstack([first[shown], 0 * spread[shown]]), np.hstack([second[shown], spread[shown]])]
    if len(target) >= NETWORK_ROWS:
        left = np.hstack([target - second[:-1], squares - spread[:-1]])
        unit = left.std(axis=0) * np.repeat([1, 1 / SPREAD_WEIGHT], [target.shape[1], squares.shape[1]])
        layers.append(layers[-1] + unit * _network(features, left / unit, train, shown, weights, rng))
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
    core: Array  # The estimate, and the size of the rest.
    rest: Array  # What the estimate and its products leave of the statistics, decorrelated.
    series: Array  # Its autocorrelations.

    @staticmethod
    def around(first: Array, table: Array, white: Array, train: Array) -> "_Features":
        estimate = _scaled(first, train)
        left = Ridge(lambda rows: _curve(estimate[rows]), train).predict(table[:-1])
        np.subtract(table, left, out=left)
        left = _scaled(left, train, out=left)
        series = np.concatenate([_series(left[rows]) for rows in blocks(np.arange(len(left)), left.shape[1])])
        rest = _times(left, decorrelation(left, rows=train), out=left)
        core = _scaled(np.column_stack([estimate, _log_power(rest)]), train)
        return _Features(white, core.astype(np.float32), rest, _scaled(series, train))

    def for_ridge(self, rows: Array, room: int) -> Array:
        """With the squares and products of the rest, as far as there is room for so many terms."""
        core = self.core[rows]
        rest = self.rest[rows]
        chosen = [self.white[rows], _curve(core[:, :-1]), core[:, -1:], self.series[rows]]
        with_squares = sum(each.shape[1] for each in chosen) + rest.shape[1]
        if with_squares <= room:
            chosen.append(rest**2)
        if with_squares + core.shape[1] * rest.shape[1] <= room:
            chosen.append((core[:, :, None] * rest[:, None]).reshape(len(rows), -1))
        return np.hstack(chosen)

    def for_network(self, rows: Array) -> Array:
        return np.hstack([self.core[rows], self.rest[rows], self.series[rows]])


def _series(columns: Array) -> Array:
    """Autocorrelations along each row, if it is long enough to have any."""
    lags = range(1, SERIES_LAGS + 1) if columns.shape[1] >= 3 * SERIES_LAGS else ()
    power = _log_power(columns)
    sums = [np.mean(columns[:, lag:] * columns[:, :-lag], axis=1) / np.exp(power) for lag in lags]
    return np.column_stack([power, *sums])


def _log_power(columns: Array) -> Array:
    return np.log(np.einsum("ni,ni->n", columns, columns) / columns.shape[1] + 1e-12)


def _network(
    features: _Features, target: Array, train: Array, shown: Array, weights: Array, rng: np.random.Generator
) -> Array:
    sample = features.for_network(train[:SCALING_ROWS])
    spread = sample.std(axis=0).clip(1e-3)  # Statistics that repeat others leave only rounding.
    count = min(len(train), NETWORK_EPOCH_ROWS, NETWORK_EPOCH_NUMBERS // len(spread))

    def epoch() -> tuple[Array, Array]:
        rows = train[resample(weights[train], count, rng)]
        return features.for_network(rows) / spread, target[rows]

    network = NETWORK.train(epoch, rng)
    parts = blocks(shown, len(spread) + NETWORK.width)
    return np.concatenate([network.outputs(features.for_network(rows) / spread) for rows in parts])


def _closeness(points: Array) -> Array:
    """Weights that favour rows like the last, so that a regression is at its best at the data."""
    squares = np.square(points[:-1] - points[-1], dtype=float).sum(axis=1)
    weights = 1 / (1 + squares / squares.mean())
    return weights / weights.mean()


def _curve(estimate: Array) -> Array:
    return np.hstack([estimate, _products(estimate)])


def _products(columns: Array) -> Array:
    first, second = np.triu_indices(columns.shape[1])
    return columns[:, first] * columns[:, second] if len(first) <= MOST_TERMS else columns**2


def _times(columns: Array, matrix: Array, *, out: Array | None = None) -> Array:
    """In double precision, though they are kept in single."""
    out = np.empty_like(columns) if out is None else out
    for rows in blocks(np.arange(len(columns)), len(matrix)):
        out[rows] = columns[rows] @ matrix
    return out


def _scaled(columns: Array, train: Array, *, out: Array | None = None) -> Array:
    parts = list(blocks(train, columns.shape[1]))
    mean = sum(columns[rows].sum(axis=0, dtype=float) for rows in parts) / len(train)
    variance = sum(np.square(columns[rows] - mean).sum(axis=0) for rows in parts) / len(train)
    out = np.subtract(columns, mean, out=np.empty_like(columns) if out is None else out)
    return np.divide(out, np.sqrt(variance) + 1e-9, out=out)
