"""Densities to draw: of a weighted sample in the plane, and of a prior from its quantiles."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.weights import weighted_quantiles
from omc_mpi.results.estimate import PRIOR_LEVELS
from omc_mpi.results.warping import Warp

CELLS = 96
FRINGE = 1e-4
"""Of the weight, on each side. Points beyond it are strays from a wide proposal, and say nothing of the shape."""
MARGIN = 0.1
BANDWIDTHS = (1, 1.5, 2.2, 3.3, 5, 8)
"""In cells, along one parameter."""
STRAY_MASS = 0.02
"""Spread under every density that is scored, so that stray points do not decide."""
NARROWINGS = (1.0, 0.7, 0.5, 0.35, 0.25, 0.15, 0.08)
"""Bandwidths to try, as shares of Scott's, which suits one smooth mode and blurs anything else."""
LEAST_GAIN = 0.02
"""In log density. A narrower kernel that gains less only adds wiggles."""
LEAST_KERNEL_VARIANCE = 0.5
"""In cells, so that the grid never shows."""


@dataclass(frozen=True)
class Cells:
    """Along one parameter. They are finer on the steep side of a skewed one, and so is the smoothing."""

    warp: Warp
    start: float
    end: float

    @staticmethod
    def over(values: Array, weights: Array, effective_size: float, limits: tuple[float, float]) -> "Cells":
        least, most = weighted_quantiles(values[:, None], weights, np.array([FRINGE, 1 - FRINGE]))[:, 0]
        bulk = (values >= max(least, limits[0])) & (values <= min(most, limits[1]))
        warp = Warp.fitted(values[bulk], weights[bulk], effective_size) if bulk.any() else Warp()
        even = Cells(Warp(), *limits)
        if not warp.side:
            return even
        warped = warp(values[bulk])
        margin = MARGIN * np.ptp(warped)
        start, end = warp(np.array(limits))
        uneven = Cells(warp, max(start, warped.min() - margin), min(end, warped.max() + margin))
        # Two modes of unequal weight look skewed too, but a warp would blur one of them.
        return max(uneven, even, key=lambda cells: cells._score(values[bulk], weights[bulk]))

    def _score(self, values: Array, weights: Array) -> float:
        """How well each point is foretold by the others, under the best kernel on these cells."""
        cell = (self.in_unit(values) * CELLS).astype(int).clip(0, CELLS - 1)
        masses = np.bincount(cell, weights, CELLS)
        gaps = np.subtract.outer(np.arange(CELLS), np.arange(CELLS))
        widths = self.widths[cell]
        scores = []
        for bandwidth in BANDWIDTHS:
            kernel = np.exp(-((gaps / bandwidth) ** 2) / 2)
            others = ((kernel @ masses)[cell] - weights).clip(0) / kernel.sum(axis=1)[cell]
            scores.append(weights @ np.log((others + STRAY_MASS / CELLS) / widths))
        return float(max(scores))

    def in_unit(self, values: Array) -> Array:
        return (self.warp(values) - self.start) / (self.end - self.start)

    @property
    def places(self) -> Array:
        """Their centres; but the outer two lie at the ends, so that a region can touch a bound of the prior."""
        centres = np.linspace(self.start, self.end, 2 * CELLS + 1)[3:-3:2]
        return self.warp.inverse(np.array([self.start, *centres, self.end]))

    @property
    def widths(self) -> Array:
        return np.exp(-self.warp.log_slope(self.places)) * (self.end - self.start) / CELLS


def regions(
    unit_points: Array, weights: Array, effective_size: float, shares: Array, areas: Array | float = 1.0
) -> tuple[Array, Array]:
    """A smooth surface over the cells of the unit square, and the heights above which it holds these shares.

    Each point is judged by the surface of the others: to choose the kernel, and to set the heights, so that
    smoothing does not widen the regions. The cells stand for such `areas` of the parameters' own plane.
    """
    inside = ((unit_points >= 0) & (unit_points < 1)).all(axis=1)
    if not inside.any():
        return np.zeros((CELLS, CELLS)), np.zeros(len(shares))
    cells, own = tuple((unit_points[inside] * CELLS).astype(int).T), weights[inside]
    masses = np.zeros((CELLS, CELLS))
    np.add.at(masses, cells, own)
    scott = np.cov(cells, aweights=own, ddof=0) * effective_size ** (-1 / 3)
    spectra = np.fft.rfft2([masses, np.ones_like(masses)], (2 * CELLS, 2 * CELLS))
    surface, at_points, best_score = masses, np.zeros(len(weights)), -np.inf
    for narrowing in NARROWINGS:
        kernel = _kernel(narrowing**2 * scott + LEAST_KERNEL_VARIANCE * np.eye(2))
        smooth, covered = np.fft.irfft2(spectra * np.fft.rfft2(kernel))[:, :CELLS, :CELLS].clip(0)
        # Without `covered`, a bound of the prior would show a false dip.
        others = (smooth[cells] - own * kernel[0, 0]).clip(0) / covered[cells]
        score = own @ np.log(others + STRAY_MASS / CELLS**2)
        if score > best_score + LEAST_GAIN:
            surface, at_points[inside], best_score = smooth / covered, others, score
    areas = np.broadcast_to(areas, surface.shape)
    surface = surface / areas
    at_points[inside] /= areas[cells]
    heights = weighted_quantiles(at_points[:, None], weights, 1 - shares)[:, 0]
    return surface, heights.clip(1e-6 * surface.max())


def prior_density(quantiles: Array, at: Array) -> Array:
    """NaN beyond the outermost quantiles, where nothing is known."""
    with np.errstate(all="ignore"):
        heights = np.diff(PRIOR_LEVELS) / np.diff(quantiles)
    density = np.interp(at, (quantiles[1:] + quantiles[:-1]) / 2, heights)
    return np.where((at >= quantiles[0]) & (at <= quantiles[-1]) & np.isfinite(density), density, np.nan)


def prior_masses(quantiles: Array, edges: Array) -> Array:
    """Of a discrete prior, between the edges. Values that no quantile hit share the mass of the next that was."""
    values, counts = np.unique(quantiles, return_counts=True)
    below = np.cumsum([0, *counts]) / len(quantiles)
    return np.diff(np.interp(edges, [values[0] - 0.5, *(values + 0.5)], below))


def prior_walls(quantiles: Array) -> tuple[float, float]:
    """Where the prior ends abruptly, as a uniform one does; infinite on a side that has a tail."""

    def wall(outer: float, middle: float, inner: float) -> float:
        abrupt = abs(middle - outer) < 1.2 * abs(inner - middle)
        return outer - (middle - outer) / 2 if abrupt else np.copysign(np.inf, outer - inner)

    return wall(*quantiles[:3]), wall(*quantiles[:-4:-1])


def _kernel(covariance: Array) -> Array:
    """A normal kernel centred on [0, 0], wrapped round as the Fourier transform wants it."""
    steps = np.fft.fftfreq(2 * CELLS, 1 / (2 * CELLS))
    x, y = steps[:, None], steps[None, :]
    (xx, xy), (_, yy) = np.linalg.inv(covariance)
    kernel = np.exp(-(xx * x**2 + 2 * xy * x * y + yy * y**2) / 2)
    return kernel / kernel.sum()
