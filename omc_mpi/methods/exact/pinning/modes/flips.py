"""Flips: other states of the switches, which a scan of each one through its range finds."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.methods.exact.pinning.modes.landscape import REST, are_level
from omc_mpi.methods.exact.pinning.provoking import END
from omc_mpi.methods.exact.pinning.target import PinnedTarget
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.simulation.evaluation.evaluator import Evaluator

MOST_SAMPLES = 40  # In one scan.
SCAN_COST = 10  # Its usual number.
# A step is located so closely that no state with a larger chance can hide in it.
LEAST_CHANCE = 3e-4
WIDEST_STEP = 0.3  # In scores.
UNMEASURED_CHANCE = 1e-3


@dataclass
class Flips(Rows):
    scores: Array  # (n, d), with NaN for those that stay as they are.
    log_chance: Array  # (n,), under the prior.

    @staticmethod
    def in_profile(point: Array, column: int, profile: "Profiles") -> "Flips":
        """To each state of this column but the point's own, at the median of its scores."""
        samples = profile[~np.isnan(profile.score)]
        steps = np.flatnonzero(~are_level(samples.log_likelihood[1:], samples.log_likelihood[:-1]))
        edges = (samples.score[steps] + samples.score[steps + 1]) / 2
        levels = np.concatenate([[0.0], special.ndtr(edges), [1.0]])
        others = np.delete(np.arange(len(edges) + 1), np.searchsorted(edges, point[column]))
        scores = np.full((len(others), len(point)), np.nan)
        scores[:, column] = special.ndtri((levels[others] + levels[others + 1]) / 2)
        return Flips(scores, np.log(np.diff(levels)[others]))

    @staticmethod
    def like(point: Array, columns: Array) -> "Flips":
        """The point's pattern among these `columns`, at every place where it fits: each reading may have its own."""
        pattern = columns[point[columns] != REST]
        shifted = pattern + (columns - pattern[:1].sum())[:, None]
        shifted = shifted[np.isin(shifted, columns).all(axis=1) & bool(len(pattern))]
        scores = np.full((len(shifted), len(point)), np.nan)
        np.put_along_axis(scores, shifted, point[pattern][None], axis=1)
        return Flips(scores, np.full(len(scores), np.log(UNMEASURED_CHANCE)))

    @property
    def changed(self) -> Array:
        return ~np.isnan(self.scores)

    def applied_to(self, point: Array) -> Array:
        return np.where(self.changed, self.scores, point)


@dataclass
class Columns(Rows):
    column: Array


@dataclass
class Profiles(Rows):
    score: Array  # (n, MOST_SAMPLES): rising, and then NaN.
    log_likelihood: Array


@dataclass(frozen=True)
class Scan(Plan[Profiles]):
    """Each task moves one score of a point to both ends, and finds the steps in between by bisection."""

    target: PinnedTarget
    point: Array
    gives = Profiles

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Columns) -> Profiles:
        profiles = [self._profile(setup, evaluator, row, column) for row, column in enumerate(carried.column)]
        return Profiles.join(profiles)

    def _profile(self, setup: Setup, evaluator: Evaluator, row: int, column: int) -> Profiles:
        def measure(scores: Array) -> Array:
            points = np.tile(self.point, (len(scores), 1))
            points[:, column] = scores
            return self.target.misfits(setup, evaluator, np.full(len(scores), row), points).log_likelihood

        scores = np.array([-END, REST, END])
        values = measure(scores)
        while True:
            wide = (np.diff(special.ndtr(scores)) > LEAST_CHANCE) | (np.diff(scores) > WIDEST_STEP)
            gaps = np.flatnonzero(wide & ~are_level(values[1:], values[:-1]))[: MOST_SAMPLES - len(scores)]
            if not len(gaps):
                break
            middles = (scores[gaps] + scores[gaps + 1]) / 2
            scores = np.insert(scores, gaps + 1, middles)
            values = np.insert(values, gaps + 1, measure(middles))
        padding = (0, MOST_SAMPLES - len(scores))
        return Profiles(scores, values).map(lambda samples: np.pad(samples, padding, constant_values=np.nan)[None])
