"""Raw readings whose order tells nothing, such as independent repeats. Their sorted values say all that they do.

A regression on the readings as they come would have to learn that for each of them, and could not.
"""

import numpy as np
from scipy import special

from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.gaussians import whitened

LEAST_READINGS = 3  # A pair is learnt well enough as it is.
QUANTILE_SCORES = np.linspace(-2, 2, 7)
BUMPS = 16
# Of the test. Order matters if the readings stand so many sds of the shuffled ones' out from them.
MOST_SHUFFLED_ROWS = 2000
SHUFFLE_LAGS = 8
SHUFFLES = 12
SHUFFLE_SDS = 6.0


def are_exchangeable(statistics: Array, z: Array) -> bool:
    """Whether the rows look like their own shuffles: in each column's level, spread and tie to z, and along a row."""
    if statistics.shape[1] < LEAST_READINGS:
        return False
    rng = np.random.default_rng(0)
    rows = statistics[-MOST_SHUFFLED_ROWS:]
    white = whitened(z[-MOST_SHUFFLED_ROWS:])
    causes = np.hstack([white, np.abs(white) - np.abs(white).mean(axis=0)])
    order = np.lexsort((rng.random(rows.shape), rows))  # Ties in any order.
    ranks = special.ndtri((np.argsort(order) + 0.5) / rows.shape[1]).astype(np.float32)
    shuffled = np.array([_patterns(rng.permuted(ranks, axis=1), causes) for _ in range(SHUFFLES)])
    return bool((_patterns(ranks, causes) <= shuffled.mean(axis=0) + SHUFFLE_SDS * shuffled.std(axis=0, ddof=1)).all())


def _patterns(ranks: Array, causes: Array) -> Array:
    lags = range(1, min(SHUFFLE_LAGS, ranks.shape[1] // 2))
    sizes = []
    for values in (ranks, np.abs(ranks) - np.abs(ranks).mean()):
        lagged = [(values[:, lag:] * values[:, :-lag]).sum(axis=1) for lag in lags]
        sizes += [np.linalg.norm(each) for each in (values.sum(axis=0), values.T @ values, causes.T @ values, lagged)]
    return np.array(sizes)


def condense(readings: Array) -> tuple[Array, Array]:
    """A few statistics of each row; and for each, the reading of the last row, the data, that it is most about.

    A log likelihood is a sum over the readings, so sums of functions that span the data's range say nearly all.
    Quantiles still say something of rows that lie far from it.
    """
    observed = readings[-1]
    order = np.argsort(readings[-1], kind="stable")
    places = np.unique(np.rint(special.ndtr(QUANTILE_SCORES) * (len(order) - 1)).astype(int))
    knots = np.interp(np.linspace(0, 1, BUMPS), *_stretch(observed[order]))
    width = np.gradient(knots) + np.finfo(float).tiny
    with np.errstate(over="ignore"):
        bumps = [
            np.exp(-0.5 * np.square((readings - knot) / step)).mean(axis=1)
            for knot, step in zip(knots, width, strict=True)
        ]
    columns = np.column_stack([readings.mean(axis=1), readings.std(axis=1), np.sort(readings)[:, places], *bumps])
    nearest = np.abs(observed - knots[:, None]).argmin(axis=1)
    source = np.concatenate([order[[len(order) // 2, -1]], order[places], nearest])
    # A bump that no simulation fills as the data do could only be extrapolated, and wildly.
    kept = np.append(np.ones(len(source) - BUMPS, bool), [bump[:-1].max() >= bump[-1] for bump in bumps])
    return columns[:, kept], source[kept]


def _stretch(ordered: Array) -> tuple[Array, Array]:
    """Places from 0 to 1 for the distinct readings: halfway between their ranks and their values, so that neither gaps
    nor crowds go without knots."""
    values = np.unique(ordered)
    by_rank = np.linspace(0, 1, len(values))
    by_value = (values - values[0]) / (np.ptp(values) or 1.0)
    return (by_rank + by_value) / 2, values
