"""The statistics as a fit needs them: on one scale, and checked against the data.

In every table here the last row is the observation, and the rows before it are simulations.
"""

import numpy as np
from scipy import special

from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.blocks import blocks

NEARLY_NORMAL = 0.97  # A statistic that has this correlation with its normal scores is left linear.
FURTHEST_OBSERVATION = 30.0  # In sds. An observation further out says no more, and would overflow a fit.
CORRELATION_RIDGE = 1e-6  # On the correlations of statistics, some of which may repeat others.
RARE = 1e-3  # Data are outside the model if no more than this share of simulations are as odd, ...
CLEARLY = 1.1  # ... with this much room to spare.


def rescale(table: Array) -> Array:
    """Each column with mean 0 and sd 1 over the simulations; as normal scores if it is skewed or heavy-tailed.

    Scores would bend the sums that are sufficient for counts and normal noise, so mild columns are spared them.
    """
    return np.column_stack([rescale_column(column) for column in table.T])


def rescale_column(column: Array) -> Array:
    values, index, counts = np.unique(column[:-1], return_inverse=True, return_counts=True)
    if len(values) == 1:
        return np.where(np.isclose(column, values[0], rtol=1e-9, atol=0), 0.0, FURTHEST_OBSERVATION)
    levels = special.ndtri((np.cumsum(counts) - counts / 2) / counts.sum())
    with np.errstate(all="ignore"):
        linear = _standard(column / np.abs(values).max())
        # Past the simulations, the scores go on at their mean slope.
        beyond = (column[-1] - column[-1].clip(values[0], values[-1])) / np.ptp(values) * np.ptp(levels)
    scores = _standard(np.append(levels[index], np.interp(column[-1], values, levels) + beyond))
    chosen = linear if np.mean(linear[:-1] * scores[:-1]) > NEARLY_NORMAL else scores
    chosen[-1] = chosen[-1].clip(-FURTHEST_OBSERVATION, FURTHEST_OBSERVATION)
    return chosen


def _standard(table: Array) -> Array:
    spread = table[:-1].std(axis=0)
    return (table - table[:-1].mean(axis=0)) / np.where(spread > 0, spread, 1.0)


def decorrelation(table: Array, *, power: float = 0.5, rows: Array | None = None) -> Array:
    """A power of the inverse covariance of centred rows. Being symmetric, it keeps each column nearest to itself."""
    rows = np.arange(len(table)) if rows is None else rows
    parts = (table[block].astype(float) for block in blocks(rows, table.shape[1]))
    variances, axes = np.linalg.eigh(sum(part.T @ part for part in parts) / len(rows))
    return axes / (variances.clip(0) + CORRELATION_RIDGE) ** power @ axes.T


def surprises(table: Array) -> Array:
    """How far each standardised statistic is from what the others predict, in sds."""
    inverse = decorrelation(table[:-1], power=1)
    return table @ inverse / np.sqrt(np.diag(inverse))


def outlying(table: Array) -> Array:
    """The statistics, worst first, that put the observation outside the simulations; none if it lies among them."""
    table = _standard(table)
    inverse = decorrelation(table[:-1], power=1)
    distances = np.sqrt(np.abs(np.einsum("ni,ij,nj->n", table, inverse, table, optimize=True)))
    for oddness, blame in ((np.abs(table).max(axis=1), table[-1]), (distances, surprises(table)[-1])):
        if oddness[-1] > CLEARLY * np.quantile(oddness[:-1], 1 - RARE, method="higher"):
            worst = np.argsort(-np.abs(blame), kind="stable")
            return worst[np.abs(blame[worst]) >= np.abs(blame).max() / 2]
    return np.zeros(0, int)
