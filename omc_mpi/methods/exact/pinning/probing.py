"""Simulations at a few points, with some draws changed and every draw noted."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.exact.solving.space import IMPOSSIBLE, theta_at
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.tracing.tape import Mode, RecordingTape

SAME, AGREEING = 1e-6, 1e-2  # Relative differences: of what only rounding changes, and of two slopes.
ROUNDING = 1e-9


@dataclass
class Notes(Rows):
    statistics: Array  # (n, Dy); NaN where the simulator failed.
    value: Array  # (n, N), like the rest: the columns of a `RecordingTape`.
    spread: Array
    low: Array
    high: Array
    site: Array
    discrete: Array


class Prober:
    """It serves one task, on the recording view."""

    def __init__(
        self, evaluator: Evaluator, prior: Prior, observed: Array, stream: Stream, z: Array, most: int
    ) -> None:
        """Of the points `z`, `(n, Dθ + N)`, it keeps the `most` whose statistics are nearest the data."""
        self.evaluator, self.prior, self.observed, self.stream = evaluator, prior, observed, stream
        self.z, self.seeds = z, stream.uniform(np.arange(len(z)), 1)
        notes = self.simulate(np.arange(len(z)))
        distance = np.nan_to_num(np.abs(notes.statistics - observed).sum(axis=1), nan=np.inf, posinf=np.inf)
        kept = np.argsort(distance, kind="stable")[: min(most, np.isfinite(distance).sum())]
        self.z, self.seeds, self.base, self.points = z[kept], self.seeds[kept], notes[kept], np.arange(len(kept))

    def simulate(
        self,
        points: Array,
        draws: Array | None = None,
        values: Array | None = None,
        *,
        mode: Mode = Mode.PINNED,
        nudge: float = 0.0,
        reseed: bool = False,
    ) -> Notes:
        z, size = self.z[points] + nudge * self.stream.normal(points, self.z.shape[1], draw=1), len(self.observed)
        numbers, modes = z[:, self.prior.dim :], np.zeros((len(z), z.shape[1] - self.prior.dim))
        if draws is not None:
            numbers[:, draws], modes[:, draws] = values, mode
        tape = np.hstack([numbers, modes, 1 - self.seeds[points] if reseed else self.seeds[points]])
        outputs = self.evaluator.statistics(np.zeros(len(z), int), theta_at(self.prior, z), tape)
        notes = outputs[:, size + 1 :].reshape(len(z), len(RecordingTape.COLUMNS), modes.shape[1])
        return Notes(
            np.where(np.abs(outputs[:, :size]) < -IMPOSSIBLE, outputs[:, :size], np.nan), *notes.swapaxes(0, 1)
        )
