"""Raw readings whose order tells nothing, such as independent repeats. Their sorted values say all that they do.

A regression on the readings as they come would have to learn that for each of them, and could not.
"""

import numpy as np
from scipy import special

from omc_mpi.numerics.arrays import Array

LEAST_READINGS = 12  # Fewer are learnt well enough as they are.
QUANTILES, KNOTS = np.linspace(-2, 2, 7), 16  # The first are in normal scores.
MOST_ROWS, LAGS = 2000, 8  # Of the test.
SHUFFLES, SURE = 12, 6.0  # Order matters if the readings stand so many sds of the shuffled ones' out from them.


def are_exchangeable(statistics: Array) -> bool:
    """Whether the rows look like their own shuffles: in each column's level and spread, and along each row."""
    if statistics.shape[1] < LEAST_READINGS:
        return False
    rng, rows = np.random.default_rng(0), statistics[-MOST_ROWS:]
    order = np.lexsort((rng.random(rows.shape), rows))  # Ties in any order.
    ranks = special.ndtri((np.argsort(order) + 0.5) / rows.shape[1]).astype(np.float32)
    shuffled = np.array([_patterns(rng.permuted(ranks, axis=1)) for _ in range(SHUFFLES)])
    return bool((_patterns(ranks) <= shuffled.mean(axis=0) + SURE * shuffled.std(axis=0, ddof=1)).all())


def _patterns(ranks: Array) -> Array:
    sizes = []
    for values in (ranks, np.abs(ranks) - np.abs(ranks).mean()):
        lagged = [(values[:, lag:] * values[:, :-lag]).sum(axis=1) for lag in range(1, min(LAGS, ranks.shape[1] // 2))]
        sizes += [np.linalg.norm(each) for each in (values.sum(axis=0), values.T @ values, lagged)]
    return np.array(sizes)


def condense(readings: Array) -> tuple[Array, Array]:
    """A few statistics of each row; and for each, the reading of the last row, the data, that it is most about.

    A log likelihood is a sum over the readings, so sums of functions that span the data's range say nearly all.
    Quantiles still say something of rows that lie far from it.
    """
    observed, order = readings[-1], np.argsort(readings[-1], kind="stable")
    places = np.unique(np.rint(special.ndtr(QUANTILES) * (len(order) - 1)).astype(int))
    knots = np.interp(np.linspace(0, 1, KNOTS), *_stretch(observed[order]))
    width = np.gradient(knots) + np.finfo(float).tiny
    with np.errstate(over="ignore"):
        bumps = [
            np.exp(-0.5 * np.square((readings - knot) / step)).mean(axis=1)
            for knot, step in zip(knots, width, strict=True)
        ]
    columns = np.column_stack([readings.mean(axis=1), readings.std(axis=1), np.sort(readings)[:, places], *bumps])
    nearest = np.abs(observed - knots[:, None]).argmin(axis=1)
    return columns, np.concatenate([order[[len(order) // 2, -1]], order[places], nearest])


def _stretch(ordered: Array) -> tuple[Array, Array]:
    """Places from 0 to 1 for the distinct readings: halfway between their ranks and their values, so that neither gaps
    nor crowds go without knots."""
    values = np.unique(ordered)
    return (np.linspace(0, 1, len(values)) + (values - values[0]) / (np.ptp(values) or 1.0)) / 2, values
