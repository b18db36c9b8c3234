"""From the links between latent draws and readings to groups. This simulates nothing.

A draw that is left out of the groups is shared: it is proposed with θ, which is always right, but seldom efficient.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from omc_mpi.methods.exact.pinning.groups.linking import Links
from omc_mpi.numerics.arrays import Array

MOST_SMOOTH_DRAWS = 8  # In one group.
NO_GROUP = -1


def step_draws(links: Links, *, discrete: Array, pinned: Array) -> Array:
    """A mask of draws that no pinned reading follows smoothly, and of which no two share a reading.

    Those with the fewest readings come first; and among them, those that can give the data, then noise, and then those
    that mattered at the most bases.
    """
    reach = _reach(links)
    eligible = discrete | (links.smooth_change @ pinned == 0)
    eligible &= (reach > 0) & ~_reaches_most(reach, len(pinned))
    is_switch = eligible & _any(links.may_give_data) & ~_any(links.smooth_change) & ~_any(links.graded)
    eligible &= ~bystanders(links, steps=is_switch, pinned=pinned)  # They must not keep their switch out.
    readings_of = np.split(links.any_change.indices, links.any_change.indptr[1:-1])
    chosen = np.zeros(len(reach), bool)
    taken = np.zeros(len(pinned), bool)
    for draw in np.lexsort(
        (~discrete, -links.any_change.sum(axis=1), ~_any(links.graded), ~_any(links.may_give_data), reach)
    ):
        if eligible[draw] and not taken[readings_of[draw]].any():
            chosen[draw] = True
            taken[readings_of[draw]] = True
    return chosen


def smooth_groups(links: Links, *, steps: Array, discrete: Array, pinned: Array) -> Array:
    """The group of each draw, or `NO_GROUP`. A group that is too large loses the draws with the most readings."""
    reach = _reach(links)
    smooth = ~steps & ~discrete & ((links.smooth_change @ pinned > 0) | (reach > 1))
    while True:
        of_draw, of_reading = components(links, smooth | steps)
        size = len(of_draw) + len(of_reading)
        too_large = np.bincount(of_draw[smooth], minlength=size) > MOST_SMOOTH_DRAWS
        too_large |= _reaches_most(np.bincount(of_reading, minlength=size), len(pinned))
        widest = np.zeros(size, int)
        np.maximum.at(widest, of_draw[smooth], reach[smooth])
        dropped = smooth & too_large[of_draw] & (reach == widest[of_draw])
        if not dropped.any():
            return np.where(smooth, of_draw, NO_GROUP)
        smooth &= ~dropped


def may_be_gates(links: Links, *, steps: Array, sites: Array) -> Array:
    """A mask of the draws outside the `steps` that seem to have two states, as do all such draws of their line."""
    has_more = ~steps & (_any(links.many_states) | _any(links.smooth_change))
    return np.asarray(~steps & ~np.isin(sites, sites[has_more]))


def gates(links: Links, *, steps: Array, sites: Array) -> Array:
    """A mask of the switches that lie over step groups. There are none if two of them would share a reading."""
    reach = _reach(links)
    chosen = may_be_gates(links, steps=steps, sites=sites) & (reach > 0)
    chosen &= ~_reaches_most(reach, links.any_change.shape[1])
    of_draw = components(links, steps | chosen)[0]
    return chosen & (len(np.unique(of_draw[chosen])) == chosen.sum())


def bystanders(links: Links, *, steps: Array, pinned: Array) -> Array:
    """A mask of the noise of readings that only a switch can make equal to the data. It hardly matters."""
    has_switch = (steps & _any(links.may_give_data)) @ links.any_change > 0
    is_noise = (links.smooth_change @ (has_switch & ~pinned) > 0) & (_reach(links) == 1)
    return np.asarray(is_noise & ~steps & ~_any(links.may_give_data))


def components(links: Links, draws: Array) -> tuple[Array, Array]:
    """Labels of all the draws and of the readings, as these `draws` connect them."""
    kept = sparse.csr_array(links.any_change.multiply(draws[:, None]))
    kept.eliminate_zeros()
    labels = connected_components(sparse.block_array([[None, kept], [kept.T, None]]), directed=False)[1]
    return labels[: len(draws)], labels[len(draws) :]


def _reach(links: Links) -> Array:
    return np.asarray((links.any_change > 0).sum(axis=1))


def _any(marks: sparse.csr_array) -> Array:
    return np.asarray(marks.sum(axis=1) > 0)


def _reaches_most(count: Array, readings: int) -> Array:
    return count > max(readings / 2, 1)
