"""Laws that take each other's turns, as the two arms of an `if` in a loop do.

The count of each varies, but their total does not. Counted as one law, they give each turn a column of its own.
"""

from dataclasses import replace

import numpy as np

from omc_mpi.methods.exact.pinning.program import layout_of
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.tracing.laws import LAW_NAMES, LAWS
from omc_mpi.simulation.tracing.trace import Layout

DISCRETE = np.array([name not in LAWS or LAWS[name].discrete for name in LAW_NAMES])
SLOW = np.array([name in LAWS and LAWS[name].slow for name in LAW_NAMES])


def pooled(counts: Array, *, readings: int) -> tuple[Layout, Array] | None:
    """From the `(n, laws)` counts of some simulations, a layout and their counts under it; if any laws take turns."""
    counts = counts.copy()
    counted_as: dict[str, str] = {}
    varies = (counts != counts[:1]).any(axis=0) & ~SLOW
    # A density cannot be weighed against a probability.
    for laws in (np.flatnonzero(varies & DISCRETE), np.flatnonzero(varies & ~DISCRETE)):
        if len(laws) and _take_turns(counts[:, laws], readings):
            counts[:, laws[0]] = counts[:, laws].sum(axis=1)
            counts[:, laws[1:]] = 0
            counted_as |= {LAW_NAMES[law]: LAW_NAMES[laws[0]] for law in laws[1:]}
    if not counted_as:
        return None
    steady = (counts == counts[0]).all(axis=0)
    return replace(layout_of(counts[0] * steady), counted_as=counted_as), counts


def _take_turns(counts: Array, readings: int) -> bool:
    """Two ways that differ in most of their draws are branches, whose readings need not follow the same turns."""
    are_branches = len(np.unique(counts, axis=0)) == 2 and 2 * np.ptp(counts, axis=0).max() >= readings
    return not (np.ptp(counts.sum(axis=1)) or are_branches)
