"""Points at which rare events happen: their latent draws are pushed towards the ends of their ranges, many at once."""

import numpy as np

from omc_mpi.methods.exact.pinning.probing import Probes
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream

TAIL_LEVELS = np.array([1.3, 1.7, 2.0, 2.3, 2.6, 2.9, 3.2, 3.6, 4.5])
"""In scores: chances from 1 in 10 to 1 in 300,000. Most steps halve the chance, so as to meet the states in between."""
END = TAIL_LEVELS[-1]
CORNER = 3.3  # In scores of θ. A mode further out has less than a thousandth of the prior.
CORNER_PAIRS = 2


def at_every_level(probe: Probes, latent: Array) -> Probes:
    """Copies of one probe, with all its `latent` columns at one level after another."""
    levels = np.concatenate([-TAIL_LEVELS, TAIL_LEVELS])
    copies = probe[np.zeros(len(levels), int)]
    copies.scores[:, latent] = levels[:, None]
    return copies


def at_corners(probes: Probes, stream: Stream, *, parameters: int, counts: Array) -> Probes:
    """The first probes, with θ at opposite corners of the prior, and the columns of `counts` at their ends."""
    signs = np.sign(stream.normal(np.arange(CORNER_PAIRS), parameters))
    copies = probes[np.arange(2 * CORNER_PAIRS)]
    copies.scores[:, :parameters] = CORNER * np.vstack([signs, -signs])
    copies.scores[:, counts] = np.tile([-END, END], CORNER_PAIRS)[:, None]
    return copies


def at_random_ends(probe: Probes, latent: Array, stream: Stream, *, count: int) -> Probes:
    """Copies of one probe, with other scores in its `latent` columns."""
    copies = probe[np.zeros(count, int)]
    copies.scores[:, latent] = random_ends(stream, count=count, dim=len(latent))
    copies.seed = stream.uniform(np.arange(count), 1, draw=3)[:, 0]
    return copies


def random_ends(stream: Stream, *, count: int, dim: int) -> Array:
    """Each column takes both ends and an ordinary score in turn, in an order of its own.

    So one rare event does not always hide another, and whatever replaces a reading takes several values.
    """
    index = np.arange(count)
    turn = stream.uniform(index, dim, draw=1).argsort(axis=0) % 3
    return np.choose(turn, [-END, END, stream.normal(index, dim, draw=2)])
