"""Correcting the marginals of a sparse law by regression on the target's log density (Salimans and Knowles 2013).

Weights tell only where the mass is, and a tail needs many draws to show that. The density tells it at every draw.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from omc_mpi.inference.marginals import Marginal
from omc_mpi.inference.sparse import Shaped
from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.numerics.weights import effective_size

KNOTS = np.array([-3.2, -2.2, -1.2, 0.0, 1.2, 2.2, 3.2])  # In scores. A correction is level beyond them.
EDGES = np.linspace(-5, 5, 101)  # Of the cells in which a marginal is reweighed.
FLATTENING = 0.5  # A power of the weights. Light points tell as much of the density as heavy ones.
CORRECTION_SD = 1.0  # Expected at a knot, in log density.
LOWEST = -1e100  # A log density whose square is still finite.
KEPT_SHARE = 0.2  # Of each marginal as it was, with its guards.


def reshaped(law: Shaped, points: Array, weights: Array, log_target: Array) -> Shaped:
    white, log_volume = law.to_white(points)
    misfit = np.maximum(log_target, LOWEST) + log_volume - log_normal(white).sum(axis=1)
    pulls = weights**FLATTENING / np.sum(weights**FLATTENING)
    corrections = _additive_fit(white, misfit, pulls)
    return replace(law, marginals=tuple(map(_reweighed, law.marginals, corrections)))


def _additive_fit(white: Array, values: Array, weights: Array) -> Array:
    """`(d, knots)`: the heights of a broken line in each coordinate. Where no points are, they are near 0."""
    hats = np.stack([np.interp(white, KNOTS, each) for each in np.eye(len(KNOTS))], axis=2).reshape(len(white), -1)
    hats -= weights @ hats
    values = values - weights @ values
    moments = (weights * hats.T) @ hats
    count = effective_size(weights)
    variance = weights @ values**2
    for _ in range(2):
        ridge = max(variance, np.finfo(float).eps) / (count * CORRECTION_SD**2) + np.finfo(np.float32).eps
        heights = np.linalg.solve(moments + ridge * np.eye(len(moments)), (weights * values) @ hats)
        variance = weights @ (values - hats @ heights) ** 2 * (1 + 2 * len(moments) / count)
    return heights.reshape(-1, len(KNOTS))


def _reweighed(marginal: Marginal, correction: Array) -> Marginal:
    old = np.diff(special.ndtr([-np.inf, *EDGES, np.inf]))
    middles = np.concatenate([EDGES[:1], (EDGES[1:] + EDGES[:-1]) / 2, EDGES[-1:]])
    new = special.softmax(np.log(old) + np.interp(middles, KNOTS, correction))
    masses = KEPT_SHARE * old + (1 - KEPT_SHARE) * new
    return Marginal(special.ndtri(np.cumsum(masses)[:-1]), marginal.value_at(EDGES))
