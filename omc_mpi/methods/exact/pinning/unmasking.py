"""A common switch hides many readings from their draws at every probe. At one end of its range it hides none."""

import numpy as np

from omc_mpi.methods.exact.pinning.decoding import are_switches
from omc_mpi.methods.exact.pinning.probing import Prober, Probes
from omc_mpi.methods.exact.pinning.provoking import END
from omc_mpi.methods.exact.pinning.readings import Readings
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.tracing.trace import Mode

MOST_SITES = 3  # The last ones.
ENDS = np.array([-END, END])


def unmasking_probes(prober: Prober, readings: Readings) -> Probes | None:
    """The prober's own, with one line's draws as they are, and all others at an end at which more readings follow it.

    `None` if there is no such line and end.
    """
    if not readings.pinned.any():
        return None
    sites = prober.base.site[0]
    pinned_sites = sites[readings.draw[readings.pinned]]
    if readings.pinned.all() and (len(sites) == len(readings) or not np.ptp(pinned_sites)):
        return None
    for site in np.unique(sites)[::-1][:MOST_SITES]:
        own = sites == site
        pins = np.count_nonzero(pinned_sites == site)
        if own.all() or own.sum() <= pins or are_switches(prober.base[0], own):
            continue
        following = _following_at_each_end(prober, own)
        if following.max() > max(pins, following.min()):
            probes = prober.probes.map(np.copy)
            probes.scores[:, -len(own) :][:, ~own] = ENDS[following.argmax()]
            return probes
    return None


def _following_at_each_end(prober: Prober, own: Array) -> Array:
    scores = np.array([np.where(own, level, end) for end in ENDS for level in ENDS])
    traces = prober.trace(np.zeros(len(scores), int), np.arange(len(own)), scores, mode=Mode.SCORE)
    return (np.abs(traces.statistics[1::2] - traces.statistics[::2]) > 0).sum(axis=1)
