"""Raw readings whose order tells nothing, such as independent repeats. Their sorted values say all that they do.

A regression on the readings as they come would have to learn that for each of them, and could not.
"""

import numpy as np
from scipy import special

from omc_mpi.numerics.arrays import Array

LEAST_READINGS = 12  # Fewer are learnt well enough as they are.
BLOCKS, REACH = 40, 2.6  # Sorted readings are averaged in blocks, evenly spaced in normal scores out to this one.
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
    """Each row's blocks of sorted readings, and its sd. Also a reading of the last row that stands for each."""
    count = readings.shape[1]
    inner = np.rint(count * special.ndtr(np.linspace(-REACH, REACH, BLOCKS - 1))) if count > BLOCKS else range(count)
    edges = np.unique([0, *inner, count]).astype(int)
    blocks = np.add.reduceat(np.sort(readings), edges[:-1], axis=1) / np.diff(edges)
    typical = np.argsort(readings[-1], kind="stable")[(edges[:-1] + edges[1:]) // 2]
    furthest = np.abs(readings[-1] - readings[-1].mean()).argmax()
    return np.column_stack([blocks, readings.std(axis=1)]), np.append(typical, furthest)
