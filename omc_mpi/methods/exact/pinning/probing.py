"""Detailed traces at a few points, with some draws changed."""

from collections.abc import Callable

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.tracing.trace import Controls, Mode, Traces

SAME_VALUE = 1e-6  # A relative difference that only rounding makes.
AGREEING_SLOPES = 1e-2  # The relative difference between two measures of one slope.
PROBED_POINTS = 4

TraceAt = Callable[[Array, Controls], Traces]
"""From the scores of θ, and the controls of the draws, to detailed traces."""


class Prober:
    def __init__(self, trace: TraceAt, scores: Array, observed: Array, stream: Stream, *, parameters: int) -> None:
        """Of the candidates `scores`, `(n, Dθ + N)`, it keeps the few whose statistics are nearest the data."""
        self.stream = stream
        self._trace = trace
        self._parameters = parameters
        self._scores = scores
        self._seeds = stream.uniform(np.arange(len(scores)), 1)[:, 0]

        candidates = self.trace(np.arange(len(scores)))
        distance = np.abs(candidates.statistics - observed).sum(axis=1)
        nearest = np.argsort(distance, kind="stable")[:PROBED_POINTS]
        kept = nearest[np.isfinite(distance[nearest])]
        self._scores = scores[kept]
        self._seeds = self._seeds[kept]
        self.points = np.arange(len(kept))
        self.base = candidates[kept]  # With no draw changed.

    def trace(
        self,
        points: Array,
        draws: Array | None = None,
        numbers: Array | None = None,
        *,
        mode: Mode = Mode.PINNED,
        nudge: float = 0.0,
        reseed: bool = False,
    ) -> Traces:
        """At these points, with these `draws` set to `numbers`. A nudge moves all the other scores a little."""
        scores = self._scores[points] + nudge * self.stream.normal(points, self._scores.shape[1], draw=1)
        theta_scores, draw_scores = np.split(scores, [self._parameters], axis=1)
        seeds = 1 - self._seeds[points] if reseed else self._seeds[points]
        controls = Controls(draw_scores, np.full(draw_scores.shape, Mode.SCORE, np.int8), seeds)
        if draws is not None and numbers is not None:
            controls.set(draws, numbers, mode)
        return self._trace(theta_scores, controls)
