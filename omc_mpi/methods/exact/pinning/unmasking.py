"""A common switch hides many readings from their draws at every probe. At one end of its range it hides none."""

import numpy as np

from omc_mpi.methods.exact.pinning.probing import Prober, Probes
from omc_mpi.methods.exact.pinning.provoking import END
from omc_mpi.methods.exact.pinning.readings import Readings
from omc_mpi.simulation.tracing.trace import Mode


def unmasking_probes(prober: Prober, readings: Readings) -> Probes | None:
    """The prober's own, with all other draws at the end at which most readings follow the line that has most pins.

    `None` unless that is more readings than are pinned.
    """
    if readings.pinned.all() or not readings.pinned.any():
        return None
    sites = prober.base.site[0]
    own = sites == np.bincount(sites[readings.draw[readings.pinned]]).argmax()
    if own.all() or own.sum() <= readings.pinned.sum():
        return None
    ends = np.array([-END, END])
    scores = np.array([np.where(own, level, end) for end in ends for level in ends])
    traces = prober.trace(np.zeros(len(scores), int), np.arange(len(own)), scores, mode=Mode.SCORE)
    following = (np.abs(traces.statistics[1::2] - traces.statistics[::2]) > 0).sum(axis=1)
    if following.max() <= readings.pinned.sum() or following.min() == following.max():
        return None
    probes = prober.probes.map(np.copy)
    probes.scores[:, -len(own) :][:, ~own] = ends[following.argmax()]
    return probes
