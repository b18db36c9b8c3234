"""Sharing tasks among ranks."""

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream


def deal(count: int, ranks: int, effort: Array | None = None) -> list[Array]:
    """Each rank's block, as rising positions in a list of `count` tasks.

    They are dealt like cards, so that the ranks move through the tasks together and a stopped run has finished
    the first ones. Each lap starts at another rank, because every 2^k-th Sobol point lies in the same corner.
    Tasks of like effort are dealt in a run, so that every rank gets its share of the costly ones.
    """
    if ranks == 1:
        return [np.arange(count)]
    order = np.arange(count) if effort is None else np.argsort(effort, kind="stable")[::-1]
    laps = np.arange(-(-count // ranks))
    turns = (Stream(0, "deal").uniform(laps, 1)[:, 0] * ranks).astype(int)
    turns[:1] = 0  # A lone task stays on rank 0, so that what it carries need not be sent.
    blocks = (laps * ranks + (rank + turns) % ranks for rank in range(ranks))
    return [np.sort(order[block[block < count]]) for block in blocks]
