"""Automatic tolerances, from the distances that were reached and the simulator's noise; and when one is too wide."""

import math

import numpy as np

from omc_mpi.inference.noise import Noise
from omc_mpi.inference.stages import Driver
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.results import findings

EPSILON_PER_NOISE = (
    0.01  # Where the data can be matched exactly, ε is this share of the noise in the steadiest statistic.
)
NOISELESS_EPSILON = 1e-9
LEAST_RELATIVE_EPSILON = 1e-12  # To the data.
ROOT_RUNGS = np.array([30, 5, 1])  # An anytime run comes down by these multiples of it.
# Of the u-vectors, which each rung lets in.
SQUARE_SHARES = (0.05, 0.05, 0.05)
OVERDETERMINED_SHARES = (0.6, 0.3, 0.15)
ABOUT_HALF = (0.47, 0.53)  # Leaves room for a short decimal.
STEADY_LEVEL = 0.25  # A quantile of the statistics' noise.
IMBALANCE = 10  # Statistics this much steadier than another hardly count in the distance.
POOR_FIT_RADII = 2  # Of the noise: an ε that no fitting model needs.


def ladder(model: Model, distances: Array, noise: Noise, *, widening: float = 1) -> list[float]:
    """Falling tolerances for u-vectors that were optimised to these distances. Only anytime runs take them all."""
    exact = EPSILON_PER_NOISE * widening * noise.spreads.min() if noise.draws.any() else NOISELESS_EPSILON
    exact = max(exact, LEAST_RELATIVE_EPSILON * np.abs(model.observed / model.scale).max())
    distances = distances[np.isfinite(distances)] if np.isfinite(distances).any() else np.zeros(1)
    shares = SQUARE_SHARES if model.prior.dim >= len(model.observed) else OVERDETERMINED_SHARES
    rungs = np.maximum(np.quantile(distances, shares), exact * ROOT_RUNGS)
    return sorted({_round_up(rung) for rung in rungs}, reverse=True)


def halving(distances: Array) -> float | None:
    """A short decimal that lets in about half of the distances; `None` if they are all the same.

    It lies between two of them, so that it also falls when the statistics are counts.
    """
    smaller = distances[distances < distances.max()]
    if not len(smaller):
        return None
    low, high = np.quantile(distances, ABOUT_HALF, method="lower")
    low = min(low, smaller.max())
    high = max(high, distances[distances > low].min())
    roundings = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next((rounded for rounded in roundings if low <= rounded < high), None)


def judge(driver: Driver, noise: Noise, epsilon: float, *, corrected: bool = False) -> None:
    """Report why an automatic ε may be of little use. `corrected` points match every statistic, whatever ε is."""
    if not noise.draws.any():
        return
    steady = np.quantile(noise.spreads, STEADY_LEVEL, method="lower")
    if not corrected and noise.spreads.max() > IMBALANCE * steady and epsilon > steady:
        driver.report(findings.UNEQUAL_NOISE(ratio=noise.spreads.max() / steady))
    if 0 < POOR_FIT_RADII * noise.radius < epsilon:
        driver.report(findings.POOR_FIT(epsilon=epsilon))


def _round_up(value: float) -> float:
    """To two digits, which a user can type again."""
    exponent = math.floor(math.log10(value)) - 1
    return float(f"{math.ceil(value / 10.0**exponent)}e{exponent}")
