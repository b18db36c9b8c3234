"""From the end of a search to a region: the linear model's ellipsoid, then a test of each of its semi-axes."""

import numpy as np

from omc_mpi.methods.robust.regions import Regions
from omc_mpi.methods.robust.secants import room_along
from omc_mpi.methods.robust.section import Section
from omc_mpi.numerics.arrays import Array, row_dot, row_norm
from omc_mpi.numerics.linear import change
from omc_mpi.optimizers.base import Searches

# A semi-axis in prior scales, before and after it is tested.
LONGEST_UNTESTED_AXIS = 3.0
LONGEST_AXIS = 30.0
# A set that the linear model just rules out still gets the region of this share of ε.
LEAST_ROOM = 0.2
LEAST_SECANT_ROOM = 0.6
# A semi-axis is tested this far beyond where the set should end.
OVERSHOOT = 1.15
RAGGED_OVERSHOOT = 1.5
EDGE_KNOWN = 1.4  # The edge of a set is known well enough when it is within this factor.
MOST_EDGE_TESTS = 10
SECANT_SLACK = 0.15  # In grains: how much further from the minimum secants stop.
LARGEST_FACTOR = 4.0  # On a semi-axis, from one test.
HASTE = 0.3  # Its least growth for each hit in a row.
RAGGED_SHRINKAGE = 0.8


def shape(section: Section, searches: Searches, rows: Array, epsilon: float) -> Regions:
    searches.differentiate(section, rows)
    least_room = LEAST_SECANT_ROOM if section.grain else LEAST_ROOM
    regions = _linear_ellipsoids(searches, rows, section.prior.scale, epsilon, least_room=least_room)
    level = row_norm(section.residuals(rows, regions.centre))
    reached = searches.distance[rows]
    misled = (level > epsilon + SECANT_SLACK * section.grain) & (reached <= epsilon)
    regions.centre[misled] = searches.theta[rows[misled]]
    level[misled] = reached[misled]

    inside = np.flatnonzero(level <= epsilon)
    if len(inside):
        reach = _EdgeSearch(section, rows[inside], regions[inside], level[inside], epsilon).run()
        shift = (reach[..., 0] - reach[..., 1]) / 2
        regions.centre[inside] += row_dot(regions.axes[inside].swapaxes(1, 2), shift[:, None])
        regions.axes[inside] *= reach.mean(axis=2)[..., None]
    return regions


def _linear_ellipsoids(searches: Searches, rows: Array, scale: Array, epsilon: float, *, least_room: float) -> Regions:
    jacobian = searches.jacobian[rows] * scale[:, None]
    jacobian[~np.isfinite(row_norm(row_norm(jacobian)))] = 0.0
    residual = searches.residual[rows]
    directions, slopes, effects = np.linalg.svd(jacobian, full_matrices=False)
    directions = np.ascontiguousarray(directions.swapaxes(1, 2))
    # The set has no centre along a direction in which the simulator is flat.
    curvature = slopes**2 + (epsilon / LONGEST_UNTESTED_AXIS) ** 2
    step = change(directions, -row_dot(effects, residual[:, None]) * slopes / curvature)
    floor = row_norm(residual + change(jacobian, step))
    room = np.sqrt(np.maximum(epsilon**2 - floor**2, (least_room * epsilon) ** 2))
    lengths = room[:, None] / np.sqrt(curvature)
    centre = searches.theta[rows] + step * scale
    return Regions(np.ones(len(rows), bool), centre, directions * lengths[..., None] * scale)


class _EdgeSearch:
    """How far each set reaches along each axis of its region, forwards and backwards. Lengths are in semi-axes.

    A ray is settled only by a test that falls outside the set, so a region that cuts its set short grows.
    """

    def __init__(self, section: Section, rows: Array, regions: Regions, level: Array, epsilon: float) -> None:
        """`level` is the distance at each centre."""
        prior = section.prior
        self._section = section
        self._epsilon = epsilon
        self._overshoot = RAGGED_OVERSHOOT if section.grain else OVERSHOOT
        self._rays_each = 2 * prior.dim
        self._ray = np.stack([regions.axes, -regions.axes], axis=2).reshape(-1, prior.dim)
        self._row = np.repeat(rows, self._rays_each)
        self._centre = np.repeat(regions.centre, self._rays_each, axis=0)
        self._level = np.repeat(level, self._rays_each)
        to_bounds = 0.999 * room_along(prior, self._centre, self._ray)
        self._wall = np.minimum(to_bounds, LONGEST_AXIS / row_norm(self._ray / prior.scale))
        self._edge = np.ones(len(self._ray))  # The best guess.
        self._within = np.zeros(len(self._ray))  # The farthest hit.
        self._beyond = np.full(len(self._ray), np.inf)  # The nearest miss.

    def run(self) -> Array:
        """`(rows, axes, 2)`."""
        rays = np.arange(len(self._ray))
        for number in range(MOST_EDGE_TESTS):
            rays = rays[self._section.can_afford(self._row[rays], self._rays_each)]
            if not len(rays):
                break
            rays = rays[~self._test(rays, least_growth=1.0 + HASTE * number)]
        return self._edge.reshape(-1, self._rays_each // 2, 2)

    def _test(self, rays: Array, *, least_growth: float) -> Array:
        """Returns which of the rays are settled."""
        overshoot = np.where(np.isinf(self._beyond[rays]), self._overshoot, 1.0)
        tried = np.minimum(self._edge[rays] * overshoot, self._wall[rays])
        theta = self._centre[rays] + tried[:, None] * self._ray[rays]
        distance = row_norm(self._section.residuals(self._row[rays], theta))
        hit = distance <= self._epsilon
        self._within[rays[hit]] = tried[hit]
        self._beyond[rays[~hit]] = tried[~hit]
        return self._update_edges(rays, tried, hit, self._edge_over_tried(rays, distance), least_growth)

    def _edge_over_tried(self, rays: Array, distance: Array) -> Array:
        """If the squared distance were a parabola about the centre."""
        bottom = self._level[rays] ** 2
        with np.errstate(all="ignore"):
            ratio = np.sqrt((self._epsilon**2 - bottom) / np.maximum(distance**2 - bottom, 0.0))
        return np.clip(np.nan_to_num(ratio, nan=LARGEST_FACTOR), 1 / LARGEST_FACTOR, LARGEST_FACTOR)

    def _update_edges(self, rays: Array, tried: Array, hit: Array, ratio: Array, least_growth: float) -> Array:
        low = self._within[rays]
        high = self._beyond[rays]
        guess = tried * np.where(hit, np.maximum(ratio, least_growth), ratio)
        with np.errstate(all="ignore"):
            guess = np.where((low > 0) & np.isfinite(high), np.sqrt(low * high), guess)
        foreseen = ~hit & (EDGE_KNOWN * ratio > 1)
        if self._section.grain:  # One miss does not show where a ragged set ends, so its region hardly shrinks.
            foreseen = ~hit & (low == 0)
            ratio = np.maximum(ratio, RAGGED_SHRINKAGE / self._overshoot)
        bracketed = high < EDGE_KNOWN * low
        # The prior cuts the set, not the other way round: the region's flanks still need its whole length.
        walled = hit & (tried >= self._wall[rays])
        self._edge[rays] = np.select(
            [walled, foreseen, bracketed],
            [np.maximum(self._edge[rays], tried), np.maximum(tried * ratio, low), high],
            guess,
        )
        return walled | foreseen | bracketed
