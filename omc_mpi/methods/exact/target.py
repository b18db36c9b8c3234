"""What the sampler needs to know of a way of conditioning on the data."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from omc_mpi.inference.stages import Plan, Setup, Transform
from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.numerics.weights import normalise
from omc_mpi.results.ensemble import Particles
from omc_mpi.results.findings import Finding
from omc_mpi.simulation.evaluation.evaluator import Evaluator

MATERIAL_WEIGHT = 0.01  # A fault that touches this share of the posterior is worth a warning.


@dataclass
class Proposed(Rows):
    point: Array  # (n, d)
    log_proposal: Array  # (n,)


@dataclass
class Weighed(Particles):
    """A point's likelihood is a sum of K terms, each with a θ of its own."""

    point: Array = ABSENT  # (n, d)
    log_likelihood: Array = ABSENT  # (n, K)

    @property
    def point_log_weights(self) -> Array:
        return np.logaddexp.reduce(self.log_weight, axis=1)

    def share(self, chosen: Array) -> float:
        """Of the weight, on these points or on these terms."""
        return float(normalise(self.log_weight)[chosen].sum())


W = TypeVar("W", bound=Weighed)


@dataclass(frozen=True, kw_only=True)
class Target(Plan[W]):
    """A posterior over points of d normal scores. As a plan, it weighs the points that its tasks carry."""

    label: str = ""  # Names the random numbers of one round.

    @property
    @abstractmethod
    def transform(self) -> Transform | None:
        """How its stages simulate."""

    @abstractmethod
    def parameter_axes(self, parameters: int) -> Array:
        """`(Dθ, d)`: how far each score of a point moves each of θ's."""

    @abstractmethod
    def estimate(self, setup: Setup, evaluator: Evaluator, points: Array) -> W:
        """For one point per task, all but its `log_weight`. The likelihood may be noisy, but must be unbiased."""

    @abstractmethod
    def doubts(self, rows: W) -> Iterator[Finding]:
        """Reasons to distrust a round."""

    def log_prior(self, points: Array) -> Array:
        return log_normal(points).sum(axis=1)

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Proposed) -> W:
        rows = self.estimate(setup, evaluator, carried.point)
        log_ratio = self.log_prior(carried.point) - carried.log_proposal
        rows.log_weight = rows.log_likelihood + log_ratio[:, None]
        return rows
