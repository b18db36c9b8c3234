"""Detailed traces at a few points, with some draws changed."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.tracing.tape import DetailedTape
from omc_mpi.simulation.tracing.trace import Controls, Layout, Mode, Traces

SAME_VALUE = 1e-6  # A relative difference that only rounding makes.
AGREEING_SLOPES = 1e-2  # The relative difference between two measures of one slope.
PROBED_POINTS = 4
NUMBERS_IN_A_LAP = 2**18  # Simulations times their draws and statistics. A detailed trace takes some 50 bytes a draw.

TraceAt = Callable[[Array, Controls], Traces]
"""From the scores of θ, and the controls of the draws, to detailed traces."""


@dataclass
class Probes(Rows):
    """Simulations that can be made again, with every draw of the layout steered."""

    scores: Array  # (n, Dθ + N)
    seed: Array  # (n,)

    @staticmethod
    def drawn(stream: Stream, *, count: int, dim: int) -> "Probes":
        index = np.arange(count)
        return Probes(stream.normal(index, dim), seed=stream.uniform(index, dim + 1)[:, -1].copy())

    def controls(self, parameters: int) -> Controls:
        scores = self.scores[:, parameters:].copy()
        return Controls(scores, np.full(scores.shape, Mode.SCORE, np.int8), self.seed)

    def widened(self, layout: Layout, wider: Layout, stream: Stream) -> "Probes":
        """Each draw keeps its score, and the new columns get fresh ones."""
        parameters = self.scores.shape[1] - len(layout)
        scores = stream.normal(np.arange(len(self)), parameters + len(wider))
        columns = [parameters + wider.columns[law][occurrence] for law, occurrence in layout.addresses()]
        scores[:, [*range(parameters), *columns]] = self.scores
        return Probes(scores, self.seed)


class Prober:
    def __init__(self, trace: TraceAt, probes: Probes, observed: Array, stream: Stream, *, parameters: int) -> None:
        """It keeps the few of these `probes` whose statistics are nearest the data."""
        self.stream = stream
        self._trace = trace
        self._parameters = parameters
        self.probes = probes

        candidates = self.trace(np.arange(len(probes)))
        distance = np.abs(candidates.statistics - observed).sum(axis=1)
        distance[~_on_the_commonest_path(candidates.site > 0, worked=np.isfinite(distance))] = np.inf
        nearest = np.argsort(distance, kind="stable")[:PROBED_POINTS]
        kept = nearest[np.isfinite(distance[nearest])]
        self.probes = probes[kept]
        self.points = np.arange(len(kept))
        self.base = candidates[kept]  # With no draw changed.

    def trace(
        self,
        points: Array,
        draws: Array | None = None,
        numbers: Array | None = None,
        *,
        mode: Mode = Mode.PINNED,
        nudge: Array | float = 0.0,
        reseed: Array | bool = False,
    ) -> Traces:
        """At these points, with these `draws` set to `numbers`. A nudge moves all the other scores a little."""
        probes = self.probes[points]
        if np.any(nudge):
            probes.scores += np.reshape(nudge, (-1, 1)) * self.stream.normal(points, probes.scores.shape[1], draw=1)
        probes.seed = np.where(reseed, 1 - probes.seed, probes.seed)
        controls = probes.controls(self._parameters)
        if draws is not None and numbers is not None:
            controls.set(draws, numbers, mode)
        return self._trace(probes.scores[:, : self._parameters], controls)

    def keep_only_spreads(self) -> None:
        """Of the base's columns for each draw. To test known pins takes no others, and they may be large."""
        unneeded = dict.fromkeys(set(DetailedTape.COLUMNS) - {"spread"}, ABSENT)
        self.base = replace(self.base, **unneeded)

    def in_laps(self, count: int) -> list[Array]:
        """Rows 0 to `count`, in lots whose traces fit in memory. Only what is needed of each lot should be kept."""
        size = max(1, NUMBERS_IN_A_LAP // (self.probes.scores.shape[1] + self.base.statistics.shape[1]))
        return np.split(np.arange(count), np.arange(size, count, size))


def _on_the_commonest_path(drawn: Array, *, worked: Array) -> Array:
    """The simulations nearest the data may be those of a rare branch, which the layout does not fit."""
    path = np.unique(np.packbits(drawn, axis=1), axis=0, return_inverse=True)[1]
    return path == np.bincount(path, worked).argmax()
