"""`--epsilon auto`: a tolerance from the pilot's distances and the simulator's own noise."""

import math

import numpy as np

from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array

NOISE_SHARE = 0.01
"""Where the data can be matched exactly, ε is this share of the noise in the steadiest statistic."""
ROUNDING = 1e-12
ROOT_RUNGS = (30, 5, 1)
SQUARE_SHARE = 0.05
OVERDETERMINED_SHARES = (0.6, 0.3, 0.15)
"""Where they cannot, ε lets in this share of the u-vectors."""


def ladder(model: Model, distances: Array, noise: Array) -> list[float]:
    """Falling tolerances. An anytime run takes them in turn, so that its worst particles always come first;
    any other run takes the last."""
    spread = np.abs(noise).mean(axis=0)
    exact = NOISE_SHARE * spread[spread > 0].min() if spread.any() else 1e-9
    exact = max(exact, ROUNDING * np.abs(model.observed / model.scale).max())
    square = model.prior.dim >= len(model.observed)
    distances = distances[np.isfinite(distances)] if np.isfinite(distances).any() else np.zeros(1)
    shares = [SQUARE_SHARE] * len(ROOT_RUNGS) if square else OVERDETERMINED_SHARES
    rungs = np.maximum(np.quantile(distances, shares), exact * np.array(ROOT_RUNGS))
    return sorted({_round_up(rung) for rung in rungs}, reverse=True)


def _round_up(value: float) -> float:
    """To two digits, which a user can type again."""
    exponent = math.floor(math.log10(value)) - 1
    return float(f"{math.ceil(value / 10.0**exponent)}e{exponent}")
