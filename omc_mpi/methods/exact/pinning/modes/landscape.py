"""The likelihood as a fixed function of the scores, and the stages that a search for its modes runs."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Driver, Plan, R, Setup, Stage
from omc_mpi.methods.exact.pinning.misfits import FINE_ERROR, ROUGH_ERROR
from omc_mpi.methods.exact.pinning.target import PinnedTarget
from omc_mpi.numerics.arrays import Array, row_dot
from omc_mpi.numerics.rows import Rows
from omc_mpi.simulation.evaluation.evaluator import Evaluator

REST = 1e-3
"""The score of a latent draw that is not searched. At 0 it would hide any switch that adds it to a reading."""
SLIGHT_STEP = 5e-4
BISECTED_STEP = 0.02  # A threshold that is found by bisection seems to stand still over a slight step.
NO_EFFECT = 1e-10  # A difference in log density.


@dataclass
class Places(Rows):
    point: Array  # (n, d)


@dataclass
class Likelihoods(Rows):
    log_likelihood: Array  # (n,)


@dataclass(frozen=True)
class Evaluate(Plan[Likelihoods]):
    target: PinnedTarget
    error: float
    gives = Likelihoods

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Places) -> Likelihoods:
        rows = np.arange(len(carried))
        return Likelihoods(self.target.misfits(setup, evaluator, rows, carried.point, error=self.error).log_likelihood)


@dataclass
class Landscape:
    driver: Driver
    target: PinnedTarget
    cost: float  # The simulations of one likelihood.
    allowance: float
    spent: int = 0

    def __post_init__(self) -> None:
        self._stages = 0

    def affords(self, likelihoods: float) -> bool:
        return self.spent + likelihoods * self.cost <= self.allowance

    def run(self, name: str, plan: Plan[R], carried: Rows, *, likelihoods: float) -> R:
        """`likelihoods` is a guess at what one task takes."""
        self._stages += 1
        stage = Stage(
            f"{name}{self._stages}",
            plan,
            len(carried),
            carried,
            typical_cost=round(likelihoods * self.cost),
            transform=self.target.residual_transform,
        )
        result = self.driver.run(stage)
        self.spent += result.spent
        return result.rows

    def log_likelihoods(self, points: Array, *, error: float = FINE_ERROR) -> Array:
        return self.run("look", Evaluate(self.target, error), Places(points), likelihoods=1).log_likelihood

    def heights(self, points: Array) -> Array:
        return self.log_likelihoods(points, error=ROUGH_ERROR) - row_dot(points, points) / 2


def slight_step(target: PinnedTarget) -> float:
    """The least change of a score that shows whether the likelihood follows it."""
    return BISECTED_STEP if target.grouping and len(target.grouping.groups.steps) else SLIGHT_STEP


def are_level(first: Array | float, second: Array | float) -> Array:
    """For log likelihoods, of which both may be -inf."""
    return np.isclose(first, second, rtol=0, atol=NO_EFFECT)
