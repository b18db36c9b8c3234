"""The statistics that are solved for, as functions of θ and of the scores of the noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from omc_mpi.inference.transforms import Traced
from omc_mpi.methods.exact.pinning.readings import Readings
from omc_mpi.methods.exact.scores import to_uniform
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import LARGEST_SCORE, Array
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.tracing.trace import Controls, Layout, Mode, Traces

SEED_BITS = 30
SEED_SCORES = 3  # Where plain draws matter. With fewer bits each, a small step seldom changes the seed.


@dataclass(frozen=True)
class OwnNoise:
    """Every statistic of a model that takes u."""

    noise_dim: int
    transform = None

    def statistics(self, model: Model) -> Array:
        return np.arange(len(model.observed))

    def residuals(self, model: Model, evaluator: Evaluator, rows: Array, theta: Array, noise: Array) -> Array:
        return evaluator.residuals(rows, theta, to_uniform(noise))

    def log_factors(self, evaluator: Evaluator, rows: Array, theta: Array, noise: Array) -> Array:
        return np.zeros(len(rows))


@dataclass(frozen=True)
class TracedNoise:
    """For an `rng` model. Readings with a fixed root stay pinned, and their density is a factor on the weight.

    The noise is a score for each other draw, and then a few that seed the plain draws. Each of those gives only its
    first bits, so that a small step in it changes nothing, as with any switch.
    """

    layout: Layout
    readings: Readings

    @property
    def transform(self) -> Traced:
        return Traced(self.layout)

    @property
    def noise_dim(self) -> int:
        return len(self._free_draws) + self._seed_scores

    def statistics(self, model: Model) -> Array:
        return np.flatnonzero(self._is_solved)

    def residuals(self, model: Model, evaluator: Evaluator, rows: Array, theta: Array, noise: Array) -> Array:
        statistics = self._trace(evaluator, rows, theta, noise).statistics
        residuals = (statistics - model.observed) / model.scale
        residuals[np.isnan(residuals).any(axis=1)] = np.nan
        return residuals[:, self._is_solved]

    def log_factors(self, evaluator: Evaluator, rows: Array, theta: Array, noise: Array) -> Array:
        """The log density of the readings that are not solved for."""
        if self._is_solved.all():
            return np.zeros(len(rows))
        traces = self._trace(evaluator, rows, theta, noise)
        log_density = traces.pinned_log_density - self._pins.log_jacobian(self._pins.slope)
        agrees = self.readings[~self._is_solved].agree_with(traces.statistics)
        return np.where(agrees, log_density, -np.inf)

    @cached_property
    def _is_solved(self) -> Array:
        return self.readings.solved | (self.readings.pinned & ~self.readings.fixed)

    @cached_property
    def _pins(self) -> Readings:
        return self.readings[self.readings.fixed & ~self.readings.replaceable]

    @cached_property
    def _free_draws(self) -> Array:
        return np.setdiff1d(np.arange(len(self.layout)), self._pins.draw)

    @property
    def _seed_scores(self) -> int:
        return SEED_SCORES if self.readings.hidden_noise.any() else 1

    def _trace(self, evaluator: Evaluator, rows: Array, theta: Array, noise: Array) -> Traces:
        draw_scores, seed_scores = np.split(noise, [len(self._free_draws)], axis=1)
        base = 2.0 ** (SEED_BITS // self._seed_scores)
        digits = np.floor(to_uniform(seed_scores) * base)
        seed = digits @ base ** -np.arange(1, self._seed_scores + 1)
        controls = Controls.plain(self.layout, seed)
        controls.set(self._free_draws, np.clip(draw_scores, -LARGEST_SCORE, LARGEST_SCORE), Mode.SCORE)
        controls.set(self._pins.draw, self._pins.root, Mode.PINNED)
        return evaluator.traces(rows, theta, controls)


Equations = OwnNoise | TracedNoise
