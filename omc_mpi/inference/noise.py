"""The simulator's own noise at one θ: the yardstick for ε, for flat regions and for reach, under any method."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Driver, Plan, Setup, Stage
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.numerics.rows import Rows
from omc_mpi.simulation.evaluation.evaluator import Evaluator

NOISE_DRAWS = 32
RADIUS_LEVEL = 0.9
WHOLE = 1e-6  # Gaps this near a whole number, and below its reciprocal, are not whole by chance.
BOUNDS = 2  # So many repeated values may be a mere floor and ceiling.


@dataclass
class Residuals(Rows):
    residual: Array  # (n, Dy)


@dataclass(frozen=True)
class NoiseDraws(Plan[Residuals]):
    theta: Array
    gives = Residuals

    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> Residuals:
        count = len(evaluator.tasks)
        u = setup.points.at(evaluator.tasks)
        return Residuals(evaluator.residuals(np.arange(count), np.tile(self.theta, (count, 1)), u))


@dataclass(frozen=True)
class Noise:
    draws: Array  # (n, Dy): residuals under several u-vectors, less their median.

    @staticmethod
    def at(driver: Driver, theta: Array, *, name: str = "noise", count: int = NOISE_DRAWS) -> "Noise":
        return Noise.of(driver.run(Stage(name, NoiseDraws(theta), count, typical_cost=1)).rows.residual)

    @staticmethod
    def of(residuals: Array) -> "Noise":
        finite = residuals[np.isfinite(row_norm(residuals))]
        return Noise(finite - np.median(finite, axis=0) if len(finite) else np.zeros((1, finite.shape[1])))

    @property
    def size(self) -> float:
        return float(row_norm(self.draws).mean())

    @property
    def radius(self) -> float:
        return float(np.quantile(row_norm(self.draws), RADIUS_LEVEL))

    @property
    def spreads(self) -> Array:
        """Of the statistics that have any noise."""
        return np.abs(self.draws).mean(axis=0)[self.draws.any(axis=0)]

    def has_steps(self, scale: Array) -> bool:
        """Whether some statistic takes separate values, like a count."""
        for column in (self.draws * scale).T:
            values, counts = np.unique(column, return_counts=True)
            gaps = np.diff(values)
            off_whole = np.abs(gaps - np.maximum(np.rint(gaps), 1))
            whole = len(gaps) and off_whole.max() < WHOLE < 1 / gaps.max()
            if whole or np.count_nonzero(counts > 1) > BOUNDS:
                return True
        return False
