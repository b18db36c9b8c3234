"""From the end of a search to a region: the linear model's ellipsoid, then a test of each of its semi-axes."""

import numpy as np

from omc_mpi.methods.robust.regions import Regions
from omc_mpi.methods.robust.secants import room_along
from omc_mpi.methods.robust.section import Section
from omc_mpi.numerics.arrays import Array, row_dot, row_norm
from omc_mpi.numerics.linear import change
from omc_mpi.optimizers.base import Searches

FIRST_LONGEST, LONGEST = 3.0, 30.0  # A semi-axis in prior scales, before and after it is tested.
LEAST_ROOM, LEAST_SECANT_ROOM = 0.2, 0.6
"""A set that the linear model just rules out still gets the region of this share of ε."""
OVERSHOOT, RAGGED_OVERSHOOT = 1.15, 1.5  # A semi-axis is tested this far beyond where the set should end.
CLOSE = 1.4  # The edge of a set is known well enough when it is within this factor.
MOST_TESTS = 10
SECANT_SLACK = 0.15  # In grains: how much further from the minimum secants stop.
LARGEST_FACTOR, HASTE = 4.0, 0.3  # On a semi-axis, from one test; and the least growth for each hit in a row.
RAGGED_SHRINKAGE = 0.8


def shape(section: Section, searches: Searches, rows: Array, epsilon: float) -> Regions:
    prior = section.prior
    searches.differentiate(section, rows)
    least = LEAST_SECANT_ROOM if section.grain else LEAST_ROOM
    centre, axes = _linear_ellipsoid(searches, rows, prior.scale, epsilon, least)
    level = row_norm(section.residuals(rows, centre))
    end, reached = searches.theta[rows], searches.distance[rows]
    misled = (level > epsilon + SECANT_SLACK * section.grain) & (reached <= epsilon)
    centre[misled], level[misled] = end[misled], reached[misled]
    inside = np.flatnonzero(level <= epsilon)
    if len(inside):
        reach = _find_edges(section, rows[inside], centre[inside], axes[inside], level[inside], epsilon)
        shift = (reach[..., 0] - reach[..., 1]) / 2
        centre[inside] += row_dot(axes[inside].swapaxes(1, 2), shift[:, None])
        axes[inside] *= reach.mean(axis=2)[..., None]
    return Regions(np.ones(len(rows), bool), centre, axes)


def _linear_ellipsoid(
    searches: Searches, rows: Array, scale: Array, epsilon: float, least: float
) -> tuple[Array, Array]:
    jacobian = searches.jacobian[rows] * scale[:, None]
    jacobian[~np.isfinite(row_norm(row_norm(jacobian)))] = 0.0
    residual = searches.residual[rows]
    directions, slopes, effects = np.linalg.svd(jacobian, full_matrices=False)
    directions = np.ascontiguousarray(directions.swapaxes(1, 2))
    # The set has no centre along a direction in which the simulator is flat.
    curvature = slopes**2 + (epsilon / FIRST_LONGEST) ** 2
    step = change(directions, -row_dot(effects, residual[:, None]) * slopes / curvature)
    floor = row_norm(residual + change(jacobian, step))
    room = np.sqrt(np.maximum(epsilon**2 - floor**2, (least * epsilon) ** 2))
    lengths = room[:, None] / np.sqrt(curvature)
    return searches.theta[rows] + step * scale, directions * lengths[..., None] * scale


def _find_edges(section: Section, rows: Array, centre: Array, axes: Array, level: Array, epsilon: float) -> Array:
    """How far the set reaches along each axis, forwards and backwards, in semi-axes: `(rows, axes, 2)`.

    A ray is settled only by a test that falls outside the set, so a region that cuts its set short grows.
    """
    prior, rays_each = section.prior, 2 * axes.shape[1]
    ray = np.stack([axes, -axes], axis=2).reshape(-1, prior.dim)
    owner = np.repeat(np.arange(len(rows)), rays_each)
    wall = np.minimum(0.999 * room_along(prior, centre[owner], ray), LONGEST / row_norm(ray / prior.scale))
    overshoot = RAGGED_OVERSHOOT if section.grain else OVERSHOOT
    edge, within, beyond = np.ones(len(ray)), np.zeros(len(ray)), np.full(len(ray), np.inf)
    todo = np.arange(len(ray))
    for test in range(MOST_TESTS):
        todo = todo[section.can_afford(rows[owner[todo]], rays_each)]
        if not len(todo):
            break
        tried = np.minimum(edge[todo] * np.where(np.isinf(beyond[todo]), overshoot, 1.0), wall[todo])
        distance = row_norm(section.residuals(rows[owner[todo]], centre[owner[todo]] + tried[:, None] * ray[todo]))
        hit = distance <= epsilon
        within[todo[hit]], beyond[todo[~hit]] = tried[hit], tried[~hit]
        low, high = within[todo], beyond[todo]

        # Where the edge would be if the squared distance were a parabola about the centre.
        bottom = level[owner[todo]] ** 2
        with np.errstate(all="ignore"):
            ratio = np.sqrt((epsilon**2 - bottom) / np.maximum(distance**2 - bottom, 0.0))
            ratio = np.clip(np.nan_to_num(ratio, nan=LARGEST_FACTOR), 1 / LARGEST_FACTOR, LARGEST_FACTOR)
            guess = tried * np.where(hit, np.maximum(ratio, 1.0 + HASTE * test), ratio)
            guess = np.where((low > 0) & np.isfinite(high), np.sqrt(low * high), guess)
        foreseen = ~hit & (CLOSE * ratio > 1)
        if section.grain:  # One miss does not show where a ragged set ends, so its region hardly shrinks.
            foreseen, ratio = ~hit & (low == 0), np.maximum(ratio, RAGGED_SHRINKAGE / overshoot)
        bracketed = high < CLOSE * low
        # The prior cuts the set, not the other way round: the region's flanks still need its whole length.
        walled = hit & (tried >= wall[todo])
        edge[todo] = np.select(
            [walled, foreseen, bracketed],
            [np.maximum(edge[todo], tried), np.maximum(tried * ratio, low), high],
            guess,
        )
        todo = todo[~(walled | foreseen | bracketed)]
    return edge.reshape(len(rows), -1, 2)
