"""Judging the last automatic ε: a posterior also stands still when ε cannot shrink, or hides a statistic."""

import contextlib
from dataclasses import dataclass

from omc_mpi.inference import tolerance
from omc_mpi.inference.closing import BudgetSpent, Closing, closing_share
from omc_mpi.inference.noise import NOISE_DRAWS, Noise, NoiseDraws
from omc_mpi.inference.stages import Driver, Setup
from omc_mpi.methods.abc.attempts import Attempts
from omc_mpi.numerics.arrays import Array

LEAST_NOISE_DRAWS = 8  # Fewer say too little about the noise.
NEARLY_MATCHED = 0.1  # In ε. A lone statistic that comes this near the data fits them, and has no other to hide.


@dataclass(frozen=True)
class Reached:
    """A tolerance, and the particle that came nearest the data."""

    epsilon: float
    theta: Array
    distance: float

    @staticmethod
    def of(rows: Attempts, epsilon: float) -> "Reached":
        nearest = rows.distance.argmin()
        return Reached(epsilon, rows.theta[nearest, 0], float(rows.distance.min()))


def judge(driver: Driver, setup: Setup, reached: Reached) -> None:
    if driver.remaining is None or driver.remaining >= NOISE_DRAWS:
        tolerance.judge(driver, Noise.at(driver, reached.theta), reached.epsilon)
    else:
        judge_from_reserve(driver, setup, reached, final=True)


def judge_from_reserve(driver: Driver, setup: Setup, reached: Reached, *, final: bool) -> None:
    """When the rounds have spent the budget. An ε that is not `final` says nothing against the fit, however wide."""
    count = min(NOISE_DRAWS, closing_share(setup.settings.budget or 0))
    lone_and_matched = len(setup.model.observed) == 1 and reached.distance < NEARLY_MATCHED * reached.epsilon
    if count < LEAST_NOISE_DRAWS or lone_and_matched:
        return
    with contextlib.suppress(BudgetSpent):
        draws = driver.run(Closing(f"noise-{reached.epsilon!r}", NoiseDraws(reached.theta), count)).rows.residual
        noise = Noise.of(draws)
        tolerance.judge(driver, noise, reached.epsilon if final else min(reached.epsilon, noise.radius))
